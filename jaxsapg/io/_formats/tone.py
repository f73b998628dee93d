"""The tone curve that a picture declares, by an ICC profile, PNG's chunks or EXIF."""

import math
import struct
from collections.abc import Mapping
from typing import Any

_EXIF, _COLOUR_SPACE = 34665, 40961
# Where an ICC profile's table of tags begins.
_TAGS = 128
# sRGB makes a fiftieth of white 0.00155, where a power of 2.2 makes it 0.00018.
_DARK, _SRGB_DARK = 0.02, 0.02 / 12.92


def declared_gamma(info: Mapping[str, Any], exif: Any) -> float | str | None:
    """From what Pillow has read, in PNG's order of precedence."""
    if found := profile_gamma(info.get("icc_profile")):
        return found
    if "srgb" in info or exif.get_ifd(_EXIF).get(_COLOUR_SPACE) == 1:
        return "srgb"
    return round(1 / info["gamma"], 2) if info.get("gamma") else None


def profile_gamma(profile: bytes | None) -> float | str | None:
    """That of the green or the grey channel; None for a profile without one, or a damaged one."""
    try:
        (count,) = struct.unpack_from(">I", profile or b"", _TAGS)
        assert profile is not None
        tags = dict(struct.unpack_from(">4sI", profile, _TAGS + 4 + 12 * n) for n in range(count))
        return _curve(profile[tags.get(b"gTRC") or tags[b"kTRC"] :])
    except (struct.error, KeyError, ValueError):
        return None


def _curve(tag: bytes) -> float | str | None:
    if tag.startswith(b"para"):
        kind, exponent = struct.unpack_from(">H2xi", tag, 8)
        # The kinds 3 and 4 begin with a straight part.
        is_srgb = kind >= 3 and math.isclose(exponent / 2**16, 2.4, abs_tol=0.01)
        return "srgb" if is_srgb else round(exponent / 2**16, 2) or None
    (count,) = struct.unpack_from(">I", tag, 8)
    table = struct.unpack_from(f">{count}H", tag, 12)
    if count < 3:
        return round(table[0] / 256, 2) or None if count == 1 else 1.0
    dark, middle = (round(share * (count - 1)) for share in (_DARK, 0.5))
    exponent = math.log(table[middle] / 65535) / math.log(middle / (count - 1))
    has_toe = dark > 0 and table[dark] / 65535 * _DARK * (count - 1) / dark > _SRGB_DARK / 2
    return "srgb" if has_toe and abs(exponent - 2.22) < 0.1 else round(exponent, 2)
