"""A PSF of any shape, which `restore` is to find."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.checks import check_count
from jaxsapg._core.printing import call_text


@dataclasses.dataclass(frozen=True, eq=False)
class Blind:
    """As `restore`'s `psf`, a blur to be found from the image. `"blind"` and `"blind:41"` name it.

    Attributes:
        size: The largest side of the kernel in pixels, or one for each axis. Default: a fifth of
            the image's shortest side, and at most 127; with a `start`, a little more than that has.
        start: A PSF that is roughly right, as a kernel or a text for `parse`. It is refined, and
            nothing is searched for. A stack needs one.
    """

    size: int | tuple[int, ...] | None = None
    start: ArrayLike | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.size, Iterable):
            object.__setattr__(self, "size", tuple(self.size))
        for side in () if self.size is None else np.ravel(np.array(self.size, object)):
            check_count("the size of a blind PSF", side)

    def __repr__(self) -> str:
        return call_text(self)


def parse_blind(text: str) -> Blind | None:
    """None for any other text."""
    kind, colon, size = (word.strip() for word in text.lower().partition(":"))
    if kind != "blind":
        return None
    if colon and not (size.isascii() and size.isdigit() and len(size) < 6 and int(size) >= 3):
        raise ValueError(
            f"{text!r} names no PSF; write blind, or blind:SIZE with the kernel's largest side as "
            "a whole number of at least 3 pixels"
        )
    return Blind(int(size) if colon else None)
