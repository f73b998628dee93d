"""What the readers share."""

import importlib
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsapg._core.lazy import is_lazy
from jaxsapg.io._image import Image

_MOST_LISTED = 12


class ReadWarning(UserWarning):
    """`read_image` returned an image, but left out or doubts a part of the file."""


def warn(message: str) -> None:
    warnings.warn(message, ReadWarning, stacklevel=2)


def library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"this format needs {module.partition('.')[0]}: pip install 'jaxsapg[{extra}]'"
        ) from None


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_MOST_LISTED] + ["…"] * (len(names) > _MOST_LISTED)) or "(none)"


def choose_array(names: Iterable[str], wanted: str | None) -> str:
    """Among arrays of which any might be meant."""
    names = list(names)
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        raise ValueError(
            f"it holds the arrays {listed(names)}; choose one by adding its name to the path, as "
            "in data.npz:NAME"
        )
    return wanted


def choose_series(names: list[str], wanted: str | None) -> int:
    """Among pictures of equal standing, by name or by number from 0. The default is the first."""
    if not names:
        raise ValueError("it holds no image")
    numbered = listed(f"{number} {name}".strip() for number, name in enumerate(names))
    if wanted is None:
        if len(names) > 1:
            warn(
                f"The file holds {len(names)} series ({numbered}), and only the first was read. "
                "For another, add its name or number to the path, as in FILE:1."
            )
        return 0
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise ValueError(f"it has no series {wanted!r}; choose from {numbered}")


def lettered(names: Iterable[str], unnamed: str = "") -> str:
    """Our letters for a library's, in which S is the samples of a colour."""
    names = list(names)
    channel = next((name for name in ("S", "C", "λ", "Λ", "E") if name in names), "C")
    own = {channel: "C", **{name: name for name in "XYZT"}, **dict.fromkeys(unnamed, "?")}
    return "".join(own.get(name, "P") for name in names)


def bare(values: Any) -> Image:
    """An array whose file says nothing of its axes."""
    array = values if is_lazy(values) else np.asarray(values)
    return Image(array, "YX"[-array.ndim :] if 1 <= array.ndim <= 2 else "?" * array.ndim)


def stated_optics(**figures: Any) -> dict[str, float]:
    """Leaving out those that are missing or zero."""
    return {name: float(value) for name, value in figures.items() if value and float(value) > 0}
