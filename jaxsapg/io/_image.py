"""An image, and what places it in the world."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Each unit's size in the first of its kind, and its other spellings.
_LENGTHS = {
    "m": (1.0, "meter", "metre"),
    "cm": (1e-2, "centimeter", "centimetre"),
    "mm": (1e-3, "millimeter", "millimetre"),
    "µm": (1e-6, "um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    "nm": (1e-9, "nanometer", "nanometre"),
    "Å": (1e-10, "å", "angstrom", "\\u00c5"),
    "pm": (1e-12, "picometer", "picometre"),
}
_ANGLES = {"arcsec": (1.0,), "arcmin": (60.0,), "deg": (3600.0, "degree")}
_TIMES = {"s": (1.0, "sec", "second"), "ms": (1e-3, "msec", "millisecond"), "min": (60.0,)}
_UNITS = {
    spelling: (name, kind)
    for kind in (_LENGTHS, _ANGLES, _TIMES)
    for name, (_, *others) in kind.items()
    for spelling in (name, *others)
}


class Scale(NamedTuple):
    """The distance between neighbouring pixels, or the time between frames.

    Attributes:
        step: A positive number.
        unit: Such as `"µm"`, `"arcsec"` or `"s"`; empty if it is not known.
    """

    step: float
    unit: str = ""

    @property
    def is_known(self) -> bool:
        """Whether the unit is one that `to` can convert."""
        return _spelled(self.unit) in _UNITS

    def to(self, unit: str) -> float | None:
        """The step in another unit; None if the two are not both lengths, angles or times."""
        own, other = _spelled(self.unit), _spelled(unit)
        if own == other:
            return self.step
        if own not in _UNITS or other not in _UNITS[own][1]:
            return None
        sizes: Any = _UNITS[own][1]
        return self.step * sizes[own][0] / sizes[other][0]


def _spelled(unit: str) -> str:
    word = unit.strip().lower()
    return _UNITS.get(word, _UNITS.get(word.removesuffix("s"), (unit.strip(),)))[0]


def stated_scales(**stated: tuple[Any, str | None]) -> dict[str, Scale]:
    """From a step and a unit for each letter, leaving out steps that are missing or zero."""
    return {
        letter: Scale(abs(float(step)), _spelled(unit or ""))
        for letter, (step, unit) in stated.items()
        if step is not None and 0 < abs(float(step)) < math.inf
    }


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
        scales: By the letter of an axis, the `Scale` that the file states for it.
        positions: Of a signal's samples, from the column that is its axis.
        sigma: The standard deviation of each pixel's noise, if the file holds it.
        channels: The name of each channel, if the file names them.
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
    positions: Float[np.ndarray, " samples"] | None = None
    sigma: Float[np.ndarray, "..."] | None = None
    channels: tuple[str, ...] = ()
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
