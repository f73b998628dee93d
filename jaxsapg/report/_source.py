"""What a page says beyond the results themselves."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxsapg._core.printing import call_text


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """What is known of the file that was restored.

    Attributes:
        axes: A letter of `ZYXC` for each axis of a result. Default: space in that order.
        spacing: The size of a pixel along each spatial axis, for scale bars. Default: in pixels.
        unit: Of `spacing` and `positions`.
        positions: Of the samples of a signal.
        psfs: By the label of a result, words for its PSF that can follow "a PSF".
        notes: What was done to the input.
        warnings: About the input.
        position_name: Of the axis of a signal.
        channels: By the label of a result, the names of the channels that it holds.
        command: The words of the command that made the results, from which the next to try is made.
    """

    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    unit: str = ""
    positions: Float[np.ndarray, " samples"] | None = None
    psfs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    position_name: str = ""
    channels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    command: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return call_text(self)
