"""The figures. Results import this package to draw themselves, so it knows them only by use."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from typing import Any

import matplotlib.figure
import numpy as np
from jaxtyping import ArrayLike

from jaxsapg import diagnostics
from jaxsapg._core.pictures import (
    measurement_panels,
    noise_curves,
    one_view,
    panels,
    psf_panels,
    shades,
)

_MOST_LINES = 20


class _Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook without `pyplot`, so it leaves no global state."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


Figure = matplotlib.figure.Figure


def _figure(count: int) -> tuple[Figure, Any]:
    columns = count if count <= 3 else math.ceil(count / math.ceil(count / 3))
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(4.2 * columns, 3.5 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _field(
    axes: Any, title: str, values: Any, low: Any = None, high: Any = None, colours: str = "gray"
) -> None:
    axes.set_title(title, parse_math=False)
    if np.ndim(values) < 2:
        axes.plot(np.atleast_1d(values), linewidth=1)
        return
    if np.ndim(values) == 3:
        axes.imshow(shades(values, low, high))
    else:
        axes.figure.colorbar(axes.imshow(values, colours, vmin=low, vmax=high), shrink=0.8)
    axes.set(xticks=[], yticks=[])


def restoration(result: Any) -> Figure:
    """Of a `Restoration`: the data, the restored image, the residual and any further maps."""
    shown = panels(result) + psf_panels(result) + measurement_panels(result)[1:]
    figure, axes = _figure(len(shown))
    for ax, panel in zip(axes, shown, strict=True):
        _field(ax, *panel)
    if result.plain_inverse is not None:
        axes[-1].set_aspect("auto")  # the axes of measurements need not be alike
    return figure


def noise(detector: Any) -> Figure:
    """A `Detector`'s variance and correlation: dots as measured, lines as fitted."""
    if not (curves := noise_curves(detector)):
        raise ValueError("this noise was given and not measured, so there is nothing to draw")
    figure, axes = _figure(len(curves))
    for ax, (title, across, series) in zip(axes, curves, strict=True):
        for each in series:
            ax.plot(each.across, each.values, "o" if each.is_dots else "-", color=each.colour)
        ax.axhline(0, color="k", linewidth=0.5)
        ax.set(title=title, xlabel=across)
    return figure


def iterates(fit: Any) -> Figure:
    """Each unknown of a `Fit` at each step, with the estimate dotted."""
    trace = fit.trace.trimmed()
    figure, axes = _figure(len(trace.params))
    for ax, (name, rows) in zip(axes, trace.params.items(), strict=True):
        values = np.asarray(rows).reshape(len(rows), -1)[:, :_MOST_LINES]
        ax.plot(trace.step, values, linewidth=1)
        ax.hlines(np.ravel(fit.params[name])[:_MOST_LINES], 0, trace.step[-1], "k", ":")
        ax.set(
            xlabel="step",
            yscale="log" if values.min() > 0 and np.ptp(np.log(values)) > 2 else "linear",
        )
        ax.set_title(name, parse_math=False)
    return figure


def posterior(result: Any) -> Figure:
    """A `Posterior`'s mean, its standard deviation at each scale, and its log-density trace."""
    scales = {name: std for name, std in result.stds.items() if name.startswith("scale_")}
    figure, axes = _figure(3 + len(scales))
    _field(axes[0], "Mean", one_view(result.mean))
    for ax, (name, std) in zip(axes[1:], {"": result.std, **scales}.items(), strict=False):
        _field(ax, f"Standard deviation {name.replace('_', ' ')}", one_view(std), colours="viridis")
    _lines(axes[-1], "log_density", result.log_density)
    return figure


def _lines(axes: Any, name: str, draws: Any) -> None:
    for chain in np.asarray(draws):
        axes.plot(chain.reshape(len(chain), -1)[:, :_MOST_LINES], linewidth=0.6)
    axes.set_xlabel("draw")
    axes.set_title(name, parse_math=False)


def traces(result: Any) -> Figure:
    """Every trace of a `Posterior`, the squared jumps too, with one line for each chain."""
    figure, axes = _figure(len(result.traces))
    for ax, (name, draws) in zip(axes, result.traces.items(), strict=True):
        _lines(ax, name, draws)
    return figure


def mixing(result: Any) -> Figure:
    """Maps of a `Posterior`'s effective sample size and of split R̂."""
    figure, axes = _figure(2)
    _field(axes[0], "Effective sample size", one_view(result.ess), 0, colours="viridis")
    _field(axes[1], "Split R-hat", one_view(result.r_hat), colours="viridis")
    return figure


def autocorrelation(draws: Mapping[str, ArrayLike], lags: int = 100) -> Figure:
    """The autocorrelation of each named scalar trace, of shape (chains, draws), with its ESS."""
    figure, (ax,) = _figure(1)
    for name, values in draws.items():
        size = float(np.mean(diagnostics.effective_sample_size(values)))
        ax.plot(diagnostics.autocorrelation(values)[: lags + 1], label=f"{name} (ESS {size:.0f})")
    ax.axhline(0, color="k", linewidth=0.5)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    return figure


def components(samples: ArrayLike) -> Figure:
    """The slowest and fastest directions of samples of shape (chains, draws, ...), with traces."""
    figure, axes = _figure(4)
    for index, (name, direction) in enumerate(
        zip(("Slowest", "Fastest"), diagnostics.extreme_components(samples), strict=True)
    ):
        _field(axes[2 * index], f"{name} component", one_view(direction[0]))
        _lines(
            axes[2 * index + 1],
            f"Along the {name.lower()}",
            np.tensordot(samples, direction[0], direction.ndim - 1),
        )
    return figure
