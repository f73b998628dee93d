"""Each kind of result as a heading, a table, remarks and figures."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jinja2
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsapg._core.arrays import sides
from jaxsapg._core.naming import named_entries
from jaxsapg._core.pictures import Panel, one_view, panels, percentiles, psf_panels
from jaxsapg._display._figures import Figure, histogram, lines, picture

_MOST_ROWS, _MOST_CHARTS = 12, 6
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True
)


def fit(result: Any, verdict: str) -> str:
    columns = {
        "estimate": result.params,
        "standard error": result.standard_error,
        "Monte Carlo error": result.monte_carlo_error,
    }
    entries = zip(*(named_entries(named) for named in columns.values() if named), strict=True)
    rows = ([row[0][0], *(value for _, value in row)] for row in entries)
    trace = result.trace.trimmed()
    charts = (
        lines(name, path, trace.step, label="step", levels=result.params[name])
        for name, path in trace.params.items()
        if len(path)
    )
    hint = "For standard errors, pass standard_errors=True." * (result.standard_error is None)
    return _html(
        f"Fit: {verdict} after {int(result.steps)} steps",
        ["unknown", *(title for title, named in columns.items() if named)],
        rows,
        charts,
        _advice(result),
        [result.prior and f"The prior is {result.prior}.", hint],
    )


def fits(result: Any, verdict: str) -> str:
    """Of a batch."""

    def entries() -> Iterable[tuple[str, Any]]:
        return named_entries(result.params, np.ndim(result.steps))

    return _html(
        f"{sides(np.shape(result.steps))} fits: {verdict}",
        ["unknown", "mean", "standard deviation", "least", "greatest"],
        (
            [name, *(f(values) for f in (np.mean, np.std, np.min, np.max))]
            for name, values in entries()
        ),
        (histogram(name, values.ravel()) for name, values in entries()),
        _advice(result),
        ["to_dataframe() has a row for each."],
    )


def posterior(result: Any, verdict: str) -> str:
    chains, draws = result.log_density.shape
    maps = {
        "standard deviation": result.std,
        "effective sample size": result.ess,
        "split R̂": result.r_hat,
    }
    rows = [
        [name, *np.percentile(ravel_pytree(field)[0], [0, 50, 100])] for name, field in maps.items()
    ]
    rate = result.traces.get("acceptance")
    return _html(
        f"Posterior: {verdict}, from {chains} chain{'s' * (chains > 1)} of {draws} draws",
        ["over all entries", "least", "median", "greatest"],
        rows,
        [
            _signal("Mean", result.mean),
            _signal("Standard deviation", result.std),
            lines("Log density", np.transpose(result.log_density), label="draw"),
        ],
        _advice(result),
        [] if rate is None else [f"{float(np.mean(rate)):.0%} of the proposals were accepted."],
    )


def solution(result: Any, verdict: str) -> str:
    heading = f"MAP estimate: {verdict} after {int(result.steps)} steps"
    return _html(heading, [], [], [_signal("Value", result.value)], _advice(result), [])


def restoration(result: Any) -> str:
    found = {"theta": result.theta, "sigma": result.sigma, **result.parameters}
    remarks = [(each.severity, each.message) for each in result.findings]
    verdict = "converged" if result.converged else "not converged"
    shown = panels(result) + psf_panels(result)
    # The residual is kept for a fit that is poor, or where there is room for it.
    shown = [p for p in shown if p.title != "Residual" or result.misfit or len(shown) <= 3]
    prior = result.blend or result.settings["prior"]
    # An instrument's detector describes its data only once they are whitened.
    form = result.provenance.get("noise_form", "white")
    noise = result.noise if form == "white" else f"noise {form}"
    return _html(
        f"Restoration of {sides(result.image.shape)} values: {verdict}"
        + ", but a poor fit" * bool(result.misfit),
        ["parameter", "estimate"],
        found.items(),
        map(picture, shown),
        remarks,
        [f"The prior is {prior}.", noise and f"The data have {noise}."],
    )


def _signal(title: str, signal: Any) -> Figure:
    values = one_view(signal)
    return picture(Panel(title, values, *percentiles(np.atleast_1d(values))))


def _advice(result: Any) -> list[tuple[str, str]]:
    return [] if np.all(result.converged) else [("warning", result.message)]


def _html(
    heading: str,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    figures: Iterable[Figure],
    remarks: Sequence[tuple[str, str]],
    notes: Sequence[Any],
) -> str:
    """Rows and figures are made only as far as they are shown."""
    first = [
        (name, [f"{float(value):.4g}" for value in values])
        for name, *values in itertools.islice(rows, _MOST_ROWS + 1)
    ]
    return _TEMPLATES.get_template("result.html.jinja").render(
        heading=heading,
        header=header,
        rows=first[:_MOST_ROWS],
        is_cut=len(first) > _MOST_ROWS,
        figures=itertools.islice(figures, _MOST_CHARTS),
        remarks=remarks,
        notes=" ".join(filter(None, notes)),
    )
