"""An image, and what places it in the world."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsapg._core.printing import call_text
from jaxsapg.io._units import Scale


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """The contents of an image file.

    Attributes:
        values: The pixels, with the file's own type and units, in the order in which the format's
            own library gives them. It is a Dask array if the file was read lazily.
        axes: A letter for each axis: `X`, `Y` and `Z` for space, `C` for colours or channels, `T`
            for time, `P` for other series of pictures, and `?` where the file does not say.
        spacing: The distance between pixels along each spatial axis, in the unit of the last, if
            the file states them all.
        opaque: False at pixels that hold no data, because they are fully transparent, have the
            file's no-data value or are flagged as bad; None if there are none.
        scales: By the letter of an axis, the `Scale` that the file states for it. Beside an axis
            `?` there may be one for `Z`.
        origin: By the letter of an axis, the place of its first pixel's centre in the unit of its
            scale, if the file states one other than 0.
        has_named_axes: Whether `axes` is what the format says, and not only our guess for a plain
            array.
        positions: Of a signal's samples, from the column that is its axis.
        position_name: The name of that column.
        sigma: The standard deviation of each pixel's noise, if the file holds it.
        channels: The name of each channel, if the file names them.
        gamma: The tone curve that the file declares: `"srgb"`, or the exponent that makes its
            values linear in the light. None if it declares none.
        is_colour: Whether the channels are red, green and blue.
        optics: For each channel, what the file states of the arguments of `psf.confocal`, with
            wavelengths in nanometres.
        no_data: The value that marks pixels with no data, if the file declares one.
        format: Such as `"FITS"`.
        header: What else `write_image` carries over. Its entries are not public.
    """

    values: np.ndarray
    axes: str
    spacing: tuple[float, ...] | None = None
    opaque: Bool[np.ndarray, "..."] | None = None
    _: dataclasses.KW_ONLY
    scales: dict[str, Scale] = dataclasses.field(default_factory=dict)
    origin: dict[str, float] = dataclasses.field(default_factory=dict)
    has_named_axes: bool = True
    positions: Float[np.ndarray, " samples"] | None = None
    position_name: str = ""
    sigma: Float[np.ndarray, "..."] | None = None
    channels: tuple[str, ...] = ()
    gamma: float | str | None = None
    is_colour: bool = False
    optics: tuple[dict[str, float], ...] = ()
    no_data: float | None = None
    format: str = ""
    header: dict[str, Any] = dataclasses.field(default_factory=dict)

    def spacing_along(self, letters: str) -> tuple[float, ...] | None:
        """The steps of these axes in the unit of the last; None unless all are known."""
        if not letters or not self.scales.keys() >= set(letters):
            return None
        steps = [self.scales[letter].to(self.scales[letters[-1]].unit) for letter in letters]
        return None if None in steps else tuple(filter(None, steps))

    def __repr__(self) -> str:
        return call_text(self, without=("header",))
