"""Pictures and charts of bounded size, which suit a light page and a dark one."""

import base64
import io
import math
from typing import Any, NamedTuple

import matplotlib.figure
import numpy as np

from jaxsapg._core.pictures import Panel, extreme_places, thumbnail

# In pixels. Three fit across a notebook, and a noisy one in colour takes 270 kB.
_SIDE = 260
# Each has a contrast of at least 3 against white and against JupyterLab's dark grey.
_INK, _COLOURS = "#858585", ("#2f86d6", "#d9730d", "#2e9e5b", "#c45bb5")
_MOST_LINES, _MOST_POINTS = 20, 4000


class Figure(NamedTuple):
    title: str
    note: str
    png: str  # in base 64
    width: int


def picture(panel: Panel) -> Figure:
    if panel.values.ndim < 2:
        return lines(panel.title, np.atleast_1d(panel.values))
    image, stride = thumbnail(panel, _SIDE)
    rows, columns = (math.ceil(side / stride) for side in panel.values.shape[:2])
    note = f"{panel.low:.3g} to {panel.high:.3g}" + f", reduced {stride}×" * (stride > 1)
    return Figure(panel.title, note, image, max(round(_SIDE * columns / max(rows, columns)), 1))


def lines(
    title: str, values: Any, across: Any = None, *, label: str = "", levels: Any = ()
) -> Figure:
    """One line for each column of the values, and a dotted one at each of the `levels`."""
    axes, rows = _axes(label), np.reshape(values, (len(values), -1))[:, :_MOST_LINES]
    places = np.arange(len(rows)) if across is None else np.asarray(across)
    for line in np.asarray(rows).T:
        is_long = len(line) > _MOST_POINTS
        kept = extreme_places(line, _MOST_POINTS) if is_long else slice(None)
        axes.plot(places[kept], line[kept], linewidth=1)
    for level in np.ravel(levels)[:_MOST_LINES]:
        axes.axhline(level, color=_INK, linestyle=":")
    return _drawn(title, axes)


def histogram(title: str, values: np.ndarray) -> Figure:
    axes, finite = _axes(""), values[np.isfinite(values)].astype(float)
    axes.hist(finite, min(max(math.isqrt(finite.size), 5), 30), color=_COLOURS[0])
    return _drawn(title, axes)


def _axes(label: str) -> Any:
    axes = matplotlib.figure.Figure(figsize=(3.4, 2.2), layout="constrained").add_subplot()
    axes.set_prop_cycle(color=_COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(_INK)
    axes.tick_params(colors=_INK, labelsize=9)
    axes.set_xlabel(label, color=_INK, fontsize=9)
    return axes


def _drawn(title: str, axes: Any) -> Figure:
    """At twice the size that it is shown in, for sharp screens."""
    options = {"format": "png", "transparent": True, "metadata": {"Software": None}}
    axes.figure.savefig(buffer := io.BytesIO(), dpi=2 * _SIDE / 3.4, **options)
    return Figure(title, "", base64.b64encode(buffer.getvalue()).decode(), _SIDE)
