"""Units of length, angle and time, and what a file's steps and origins are in them."""

import math
from typing import Any, NamedTuple

_PREFIXES = {"k": ("kilo", 1e3), "": ("", 1.0), "d": ("deci", 0.1), "c": ("centi", 1e-2)}
_PREFIXES |= {"m": ("milli", 1e-3), "µ": ("micro", 1e-6), "n": ("nano", 1e-9)}
_PREFIXES |= {"p": ("pico", 1e-12), "f": ("femto", 1e-15)}


class _Unit(NamedTuple):
    kind: str
    # In metres, arcseconds or seconds.
    size: float
    # The first is that of UDUNITS, which OME-Zarr uses.
    spellings: tuple[str, ...]


def _prefixed(symbol: str, kind: str, *names: str) -> dict[str, _Unit]:
    return {
        short + symbol: _Unit(kind, size, tuple(long + name for name in names))
        for short, (long, size) in _PREFIXES.items()
    }


_UNITS = {
    **_prefixed("m", "length", "meter", "metre"),
    **_prefixed("s", "time", "second"),
    "Å": _Unit("length", 1e-10, ("angstrom", "å", "\\u00c5")),
    "in": _Unit("length", 0.0254, ("inch", "inche")),
    "ft": _Unit("length", 0.3048, ("foot", "feet")),
    "min": _Unit("time", 60.0, ("minute",)),
    "h": _Unit("time", 3600.0, ("hour", "hr")),
    "d": _Unit("time", 86400.0, ("day",)),
    "arcsec": _Unit("angle", 1.0, ("arcsecond",)),
    "arcmin": _Unit("angle", 60.0, ("arcminute",)),
    "deg": _Unit("angle", 3600.0, ("degree",)),
}
_SYMBOLS = {
    spelling: symbol for symbol, unit in _UNITS.items() for spelling in (symbol, *unit.spellings)
} | {"micron": "µm", "sec": "s", "msec": "ms", "usec": "µs", "um": "µm", "us": "µs"}
# What programs write where they know no unit.
_NO_UNITS = ("pixel", "px", "unknown", "none", "frame", "reference frame")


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
        return symbol_of(self.unit) in _UNITS

    def to(self, unit: str) -> float | None:
        """The step in another unit; None if the two are not both lengths, angles or times."""
        own, other = symbol_of(self.unit), symbol_of(unit)
        if own == other:
            return self.step
        if own not in _UNITS or other not in _UNITS or _UNITS[own].kind != _UNITS[other].kind:
            return None
        return self.step * _UNITS[own].size / _UNITS[other].size


def symbol_of(unit: str | None) -> str:
    """Our spelling of a unit; the text itself if it is none that we know."""
    text = (unit or "").strip()
    word = text.lower().replace("μ", "µ").replace("\\u00b5", "µ")
    # Only the first letter tells a megametre from a millimetre.
    if text in ("Mm", "Ms"):
        return text
    single = word.removesuffix("s") if len(word) > 2 else word
    return "" if single in _NO_UNITS else _SYMBOLS.get(word, _SYMBOLS.get(single, text))


def name_of(unit: str) -> str:
    """In full, as in "micrometer"."""
    return _UNITS[symbol].spellings[0] if (symbol := symbol_of(unit)) in _UNITS else unit


def stated_scales(**stated: tuple[Any, str | None]) -> dict[str, Scale]:
    """From a step and a unit for each letter, leaving out those that state nothing.

    Such a step is missing or 0. Formats that demand a number get 1 with no unit, which means
    something only as a ratio to another such length.
    """
    scales = {
        letter: Scale(abs(float(step)), symbol_of(unit))
        for letter, (step, unit) in stated.items()
        if step is not None and 0 < abs(float(step)) < math.inf
    }
    are_ratios = any(a != "T" and not s.unit and s.step != 1 for a, s in scales.items())
    return {a: s for a, s in scales.items() if s != (1, "") or (are_ratios and a != "T")}


def stated_origin(scales: dict[str, Scale], **stated: tuple[Any, str | None]) -> dict[str, float]:
    """From a place and a unit for each letter, in the units of the scales; those at 0 left out."""
    places = {
        letter: Scale(float(place), unit or "").to(scales.get(letter, Scale(1)).unit)
        for letter, (place, unit) in stated.items()
        if place is not None
    }
    return {letter: place for letter, place in places.items() if place and math.isfinite(place)}
