"""One self-contained HTML page about a restoration."""

import base64
import math
from html import escape

import numpy as np

from jaxsapg._pictures import Panel, panels, png, shades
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


def _chart(across: np.ndarray, values: np.ndarray, low: float, high: float) -> str:
    """A line from (60, 10) to (490, 170), with the ends of both axes labelled."""
    x = 60 + 430 * (across - across[0]) / max(across[-1] - across[0], 1)
    y = 170 - 160 * np.clip((values - low) / (high - low) if high > low else 0.5 + 0 * values, 0, 1)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if np.isfinite(b))
    return (
        '<svg viewBox="0 0 500 195" role="img"><path d="M60 10V170H490" fill="none" stroke="#999"/>'
        f'<polyline points="{points}" fill="none" stroke="#1f5fa8" stroke-width="1.5"/>'
        f'<g text-anchor="end"><text x="55" y="16">{high:.3g}</text>'
        f'<text x="55" y="172">{low:.3g}</text><text x="490" y="187">{across[-1]}</text></g>'
        f'<text x="60" y="187">{across[0]}</text></svg>'
    )


def _figure(body: str, title: str, remark: str) -> str:
    return (
        f"<figure><figcaption><b>{escape(title)}</b> {escape(remark)}</figcaption>{body}</figure>"
    )


def _picture(panel: Panel) -> str:
    title, values, low, high = panel
    if values.ndim == 1:
        index = np.arange(0, len(values), math.ceil(len(values) / 4000))
        return _figure(_chart(index, values[index], low, high), title, "")
    stride = math.ceil(max(values.shape) / _LARGEST_SIDE)
    data = base64.b64encode(png(shades(values[::stride, ::stride], low, high))).decode()
    remark = f"black {low:.3g}, white {high:.3g}" + (f"; 1 pixel in {stride}" * (stride > 1))
    return _figure(f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">', title, remark)


def _traces(result: Restoration) -> str:
    steps = result.trace.get("step", np.array([0, 1]))
    held = {name: np.full(len(steps), getattr(result, name)) for name in ("theta", "sigma")}
    charts = [
        _figure(
            _chart(steps, values, values.min(), values.max()),
            name,
            "at each step" if name in result.trace else "was set beforehand, and held",
        )
        for name, values in (held | result.trace).items()
        if name != "step"
    ]
    return f'<div class="grid">{"".join(charts)}</div>'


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
            "The residual looks like noise. A PSF that is too narrow passes this test too: it "
            "leaves the result blurred.",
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
        "Noise level, sigma": f"{result.sigma:.4g}",
        **{name: f"{value:.4g}" for name, value in result.parameters.items()},
        "PSF": settings["psf"] or "none",
        "Prior, noise, boundary": ", ".join(settings[n] for n in ("prior", "noise", "boundary")),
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
        f"{hint if result.std is None else ''}<h2>Estimation</h2>{_traces(result)}</body></html>"
    )
