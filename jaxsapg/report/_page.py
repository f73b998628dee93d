"""Putting the page together. Its layout is in the templates."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np

from jaxsapg._core.pictures import (
    Panel,
    Series,
    excerpt,
    extreme_places,
    measurement_panels,
    noise_curves,
    panels,
    psf_panels,
    thumbnail,
)
from jaxsapg.report._charts import Chart, chart
from jaxsapg.report._methods import methods
from jaxsapg.report._source import Source
from jaxsapg.report._verdict import verdict
from jaxsapg.report._views import places, views
from jaxsapg.restoration import Restoration

# Of the still pictures, for readers that run no script.
_LARGEST_SIDE, _MOST_POINTS = 512, 2000
_MOST_CHARTED = 8
# Of results that are on disk.
_MOST_LOADED = 2**22
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxsapg.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(
    result: Restoration | Mapping[str, Restoration], name: str, *, source: Source | None = None
) -> str:
    """The HTML page that the command writes. It loads nothing from elsewhere.

    Args:
        result: One restoration; or by their labels, those of a file's channels and time points.
        name: Heads the page.
        source: What is known of the file, such as its scale.
    """
    results = {"": result} if isinstance(result, Restoration) else dict(result)
    if not results:
        raise ValueError("there is no result to report")
    first, source = next(iter(results.values())), source or Source()
    shown = {label: excerpt(each, _MOST_LOADED // len(results)) for label, each in results.items()}
    pictured = next(iter(shown.values()))
    if (shape := pictured.image.shape) != first.image.shape:
        note = f"The pictures show only the middle {' × '.join(map(str, shape))} values."
        source = dataclasses.replace(source, notes=(*source.notes, note), positions=None)
    return _TEMPLATES.get_template(
        "page.html.jinja"
    ).render(
        name=name,
        results=results,
        first=first,
        source=source,
        verdict=verdict(results, source),
        methods=methods(results, source),
        views=views(shown, source),
        stills=[(panel, _still(panel, source)) for panel in panels(pictured)[:3]],
        measured=[(panel, _still(panel, Source())) for panel in measurement_panels(first)],
        psfs=[
            (label, each.psf.shape, panel, _still(panel, Source()))  # type: ignore[union-attr]
            for label, each in list(results.items())[:_MOST_CHARTED]
            for panel in psf_panels(each)
        ],
        charts={label: _charts(each) for label, each in list(results.items())[:_MOST_CHARTED]},
    )


def _still(panel: Panel, source: Source) -> dict[str, Any]:
    _, values, low, high = panel
    if values.ndim == 1:
        index = extreme_places(values, _MOST_POINTS)
        curve = Series(places(source, len(values))[index], values[index])
        return {"chart": chart([curve], min(low, np.nanmin(values)), max(high, np.nanmax(values)))}
    return {"png": thumbnail(panel, _LARGEST_SIDE)[0]}


def _charts(result: Restoration) -> tuple[list[tuple[str, str, Chart]], dict[str, Chart]]:
    """Of the noise, and of each parameter that was estimated by iteration."""
    curves = noise_curves(noise) if (noise := result.noise) else []
    if noise and noise.readings and noise.spectrum is None and not len(noise.readings.correlation):
        curves = curves[:1]  # no correlation was measured or found
    return [(title, across, chart(series)) for title, across, series in curves], {
        name: chart([Series(result.trace["step"], values)], values.min(), values.max())
        for name, values in result.trace.items()
        if name != "step"
    }
