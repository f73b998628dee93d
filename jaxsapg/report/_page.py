"""The pictures and charts of the page. Its words are in the template."""

import base64
import math
from typing import Any

import jinja2
import numpy as np

from jaxsapg._core.pictures import Panel, Series, noise_curves, panels, png, shades
from jaxsapg.report._charts import Chart, chart
from jaxsapg.restoration import Restoration

_LARGEST_SIDE = 1024
_MOST_POINTS = 4000
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxsapg.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(result: Restoration, name: str) -> str:
    """The HTML page that the command writes, headed by `name`. It loads nothing from elsewhere."""
    curves = noise_curves(result.noise) if result.noise else []
    return _TEMPLATES.get_template("page.html.jinja").render(
        result=result,
        name=name,
        pictures=[(panel, _picture(panel)) for panel in panels(result)],
        noise_charts=[(title, across, chart(series)) for title, across, series in curves],
        traces=_traces(result),
    )


def _picture(panel: Panel) -> dict[str, Any]:
    _, values, low, high = panel
    if values.ndim == 1:
        index = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
        return {"chart": chart([Series(index, values[index])], low, high)}
    stride = math.ceil(max(values.shape) / _LARGEST_SIDE)
    pixels = shades(values[::stride, ::stride], low, high)
    return {"png": base64.b64encode(png(pixels)).decode(), "stride": stride}


def _traces(result: Restoration) -> dict[str, Chart]:
    steps = result.trace.get("step", np.array([0, 1]))
    held = {name: np.full(len(steps), getattr(result, name)) for name in ("theta", "sigma")}
    return {
        name: chart([Series(steps, values)], values.min(), values.max())
        for name, values in (held | result.trace).items()
        if name != "step"
    }
