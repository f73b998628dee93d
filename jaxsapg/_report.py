"""One self-contained HTML page about a restoration."""

import base64
import math
from html import escape

import numpy as np

from jaxsapg._charts import Series, chart
from jaxsapg._pictures import Panel, noise_curves, panels, png, shades
from jaxsapg.restoration import Restoration

_LARGEST_SIDE = 1024
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em;
       color: #1b1b1b; background: #fff }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 1.6em }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr));
        gap: 1.2em }
figure { margin: 0 } figcaption, small { color: #555 } figcaption b { color: #1b1b1b }
img, svg { width: 100%; display: block } img { image-rendering: pixelated }
svg text { font-size: 12px; fill: #555 }
.good, .bad { padding: .5em .9em; border-left: 5px solid; margin: .5em 0 }
.good { border-color: #2b7a3d; background: #eef7f0 }
.bad { border-color: #b5530a; background: #fdf3e8 }
th { text-align: left; padding-right: 2em; font-weight: normal; color: #555 }
"""


def _figure(body: str, title: str, remark: str) -> str:
    return (
        f"<figure><figcaption><b>{escape(title)}</b> {escape(remark)}</figcaption>{body}</figure>"
    )


def _picture(panel: Panel) -> str:
    title, values, low, high = panel
    if values.ndim == 1:
        index = np.arange(0, len(values), math.ceil(len(values) / 4000))
        return _figure(chart([Series(index, values[index])], low, high), title, "")
    stride = math.ceil(max(values.shape) / _LARGEST_SIDE)
    data = base64.b64encode(png(shades(values[::stride, ::stride], low, high))).decode()
    remark = f"black {low:.3g}, white {high:.3g}" + (f"; 1 pixel in {stride}" * (stride > 1))
    return _figure(f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">', title, remark)


def _traces(result: Restoration) -> str:
    steps = result.trace.get("step", np.array([0, 1]))
    held = {name: np.full(len(steps), getattr(result, name)) for name in ("theta", "sigma")}

    def remark(name: str) -> str:
        if name not in result.trace:
            return "was set beforehand, and held"
        is_refined = name == "theta" and result.settings["refine"]
        return "at each step" + f", then refined to {result.theta:.4g}" * is_refined

    charts = [
        _figure(
            chart([Series(steps, values)], values.min(), values.max()),
            name,
            remark(name),
        )
        for name, values in (held | result.trace).items()
        if name != "step"
    ]
    return f'<div class="grid">{"".join(charts)}</div>'


def _noise(result: Restoration) -> str:
    if result.noise is None or not (curves := noise_curves(result.noise)):
        return ""
    figures = (
        _figure(chart(series), title, f"against {across}: dots as measured, lines as fitted")
        for title, across, series in curves
    )
    return f'<h2>Noise</h2><div class="grid">{"".join(figures)}</div>'


def _verdicts(result: Restoration) -> str:
    lines = [
        (True, "Converged", "The parameters settled and the solver finished.")
        if result.converged
        else (False, "Not converged", "Do not rely on this result; see the warnings."),
        (False, "Poor fit", result.misfit)
        if result.misfit
        else (
            True,
            "Good fit",
            "The residual stays within the noise at every brightness and frequency."
            + " A PSF that is too narrow passes this test too: it leaves the result blurred."
            * (result.psf is not None),
        ),
        *((False, "Warning", note) for note in result.warnings if note != result.misfit),
    ]
    return "".join(
        f'<p class="{"good" if good else "bad"}"><b>{verdict}.</b> {escape(text)}</p>'
        for good, verdict, text in lines
    )


def _facts(result: Restoration) -> str:
    settings = result.settings
    is_volume = result.image.ndim - (settings["channel_axis"] is not None) == 3
    facts = {
        "Size": " × ".join(map(str, result.image.shape)) + " (middle slice shown)" * is_volume,
        "Weight of the prior, theta": f"{result.theta:.4g}",
        "Noise": str(result.noise or settings["noise"]),
        "Noise level, sigma": f"{result.sigma:.4g}",
        **{name: f"{value:.4g}" for name, value in result.parameters.items()},
        "PSF": settings["psf"] or "none",
        "Prior, boundary": ", ".join(settings[n] for n in ("prior", "boundary")),
        "Kept at or above the background": "yes" if settings.get("nonnegative") else "no",
    }
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    return f"<table>{''.join(rows)}</table>"


def report(result: Restoration, name: str) -> str:
    """The page, headed by the name of the input."""
    hint = "<p><small>Add --uncertainty for a map of each pixel's error bar.</small></p>"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(name)}: restoration</title><style>{_STYLE}</style></head><body>"
        f"<h1>Restoration of {escape(name)}</h1>{_verdicts(result)}{_facts(result)}"
        f'<h2>Images</h2><div class="grid">{"".join(map(_picture, panels(result)))}</div>'
        f"{hint if result.std is None else ''}{_noise(result)}"
        f"<h2>Estimation</h2>{_traces(result)}</body></html>"
    )
