"""Pictures and charts of bounded size, which suit a light page and a dark one."""

import base64
import io
import math
from typing import Any, NamedTuple

import matplotlib.figure
import numpy as np

from jaxsapg._core.pictures import Panel, png, shades

# In pixels. Three fit across a notebook, and a noisy one in colour takes 270 kB.
_SIDE = 260
# Each has a contrast of at least 3 against white and against JupyterLab's dark grey.
_INK, _COLOURS = "#858585", ("#2f86d6", "#d9730d", "#2e9e5b", "#c45bb5")
_MOST_LINES, _MOST_POINTS = 20, 4000


class Figure(NamedTuple):
    title: str
    note: str
    address: str
    width: int


def picture(panel: Panel) -> Figure:
    """Pixels are left out and not averaged, which would hide the noise."""
    if panel.values.ndim < 2:
        return lines(panel.title, np.atleast_1d(panel.values))
    stride = math.ceil(max(panel.values.shape[:2]) / _SIDE)
    shown = panel.values[::stride, ::stride]
    note = f"{panel.low:.3g} to {panel.high:.3g}" + f", reduced {stride}×" * (stride > 1)
    width = max(round(_SIDE * shown.shape[1] / max(shown.shape[:2])), 1)
    return Figure(panel.title, note, _address(png(shades(shown, panel.low, panel.high))), width)


def lines(
    title: str, values: Any, across: Any = None, *, label: str = "", levels: Any = ()
) -> Figure:
    """One line for each column of the values, and a dotted one at each of the `levels`."""
    axes, rows = _axes(label), np.reshape(values, (len(values), -1))[:, :_MOST_LINES]
    axes.plot(*_outline(np.arange(len(rows)) if across is None else across, rows), linewidth=1)
    for level in np.ravel(levels)[:_MOST_LINES]:
        axes.axhline(level, color=_INK, linestyle=":")
    return _drawn(title, axes)


def histogram(title: str, values: np.ndarray) -> Figure:
    axes, finite = _axes(""), values[np.isfinite(values)].astype(float)
    axes.hist(finite, min(max(math.isqrt(finite.size), 5), 30), color=_COLOURS[0])
    return _drawn(title, axes)


def _outline(across: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a long line, the least and greatest value in each stretch, so that no spike is lost."""
    if len(rows) <= _MOST_POINTS:
        return across, rows
    starts = np.arange(0, len(rows), math.ceil(2 * len(rows) / _MOST_POINTS))
    ends = np.stack([np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)], 1)
    return np.repeat(np.asarray(across)[starts], 2), ends.reshape(-1, rows.shape[1])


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
    return Figure(title, "", _address(buffer.getvalue()), _SIDE)


def _address(image: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"
