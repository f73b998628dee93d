"""The numbers behind the page's pictures, packed for its script.

They are numbers and not pictures, so that the profile and the brightness control are exact.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsapg._core.pictures import maps, upright
from jaxsapg.report._source import Source
from jaxsapg.restoration import Restoration

# So that the page can be sent by mail.
_MOST_VALUES, _MOST_VIEWS, _FEWEST_SLICES = 2**21, 48, 16
_LEVELS = 2**16 - 2


def views(results: Mapping[str, Restoration], source: Source) -> list[dict[str, Any]]:
    """One for each result, or for each of its channels unless there are three."""
    shown: list[tuple[str, str, Restoration, slice]] = []
    for label, result in results.items():
        axis = result.settings["channel_axis"]
        count = 1 if axis is None else result.image.shape[axis]
        names = source.channels.get(label, ())
        names = names if len(names) == count else ("",) * count
        if count == 1 or (count == 3 and result.image.ndim > 2):
            shown.append((label, names[0] * (count == 1), result, slice(None)))
            continue
        for c, name in enumerate(names):
            own = ", ".join(filter(None, [label, f"channel {c}{f' ({name})' * bool(name)}"]))
            shown.append((own, name, result, slice(c, c + 1)))
    chosen = _evenly(len(shown), _MOST_VIEWS)
    return [_view(*shown[index], source, _MOST_VALUES / len(chosen)) for index in chosen]


def _evenly(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _view(
    label: str, name: str, result: Restoration, channels: slice, source: Source, most: float
) -> dict[str, Any]:
    axis, ndim = result.settings["channel_axis"], result.image.ndim
    letters = iter("ZYX"[3 - ndim + (axis is not None) :])
    axes = source.axes or "".join("C" if a == axis else next(letters) for a in range(ndim))

    def boxed(field: np.ndarray) -> np.ndarray:
        values, last = upright(field, axes)
        values = values[..., channels] if last else values[..., None]
        return values.reshape((1,) * (4 - values.ndim) + values.shape)

    depth, rows, columns, colours = boxed(result.image).shape
    slices = _evenly(depth, max(int(most / (rows * columns * colours)), _FEWEST_SLICES))
    excess = len(slices) * rows * columns * colours / most
    stride = math.ceil(excess ** (0.5 if rows > 1 else 1))
    fields = []
    for title, values, low, high in maps(result, lambda f: boxed(f)[slices, ::stride, ::stride]):
        # Under an operator σ is not in the units of the scene.
        noise = result.sigma if result.plain_inverse is None else (high - low) / 256
        finest = min(noise / 16, (high - low) / 256)
        fields.append({"title": title, "black": low, "white": high} | _packed(values, finest))
    space = axes.replace("C", "")
    sizes = dict(zip(space, source.spacing or (1.0,) * len(space), strict=True))
    steps = [1.0, 1.0, *(sizes[letter] for letter in sorted(space, reverse=True))][-3:]
    has_axis = source.positions is not None
    return {
        "label": label,
        "name": name,
        "shape": values.shape,
        "slices": slices,
        "stride": stride,
        "steps": steps,
        "unit": source.unit or ("" if has_axis else "pixels"),
        "axis": source.position_name,
        "positions": places(source, columns)[::stride].tolist() if has_axis else None,
        "fields": fields,
    }


def places(source: Source, count: int) -> np.ndarray:
    """Of a signal's samples."""
    if (positions := source.positions) is None:
        return np.arange(count) * (source.spacing[-1] if source.spacing else 1)
    known = np.flatnonzero(np.isfinite(positions))
    return np.interp(np.arange(len(positions)), known, positions[known])


def _packed(values: np.ndarray, finest: float) -> dict[str, Any]:
    """Levels of 16 bits, with 0 for NaN: their differences, the low bytes first, deflated."""
    known = np.isfinite(values)
    least = float(values.min(where=known, initial=np.inf)) if known.any() else 0.0
    step = max((float(values.max(where=known, initial=least)) - least) / _LEVELS, finest) or 1.0
    levels = np.where(known, np.rint((values - least) / step) + 1, 0).astype("<u2").ravel()
    planes = np.diff(levels, prepend=levels.dtype.type(0)).view(np.uint8).reshape(-1, 2).T
    packed = base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()
    return {"least": least, "step": step, "levels": packed}
