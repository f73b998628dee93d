"""Hyperspectral unmixing with TV, ℓ1 and positivity: Vidal et al. (2020), Table 4.

Each pixel has the shares of 12 materials, seen in 224 bands. The weights have no bounds, and the
recipe has our steps and stopping rule. Its λ is the noise's variance along the weakest direction of
the library. That is wide, so samples are rough and θ is small. As λ shrinks, θ climbs to the
marginal likelihood's maximiser, which is about four times the oracle's. With the second chain, the
weight of ℓ1 was still falling after 500 steps.

The four rival rules after joint MAP choose only the weight of TV. The L-curve has no corner.
SUGAR's derivative is erratic here, so `sugar()` checks each zero against the risk.

The published joint MAP is that of two to three times our weight of TV. Such a factor would follow
from counting differences in place of entries, but the paper does not say what it counts.
Anisotropic TV, which its text has, changes our row by 0.2 dB at most.
"""

import functools
import math
from typing import Any, Literal

import jax
import numpy as np

import jaxsapg as js
from experiments import spectra
from experiments.bench import Bench, Row, Rows, draw_error_curve, show
from experiments.config import Parallel
from experiments.measures import mean_by, timed
from experiments.rules import Rival, choose

_MAP_TOLERANCE, _PROX_ITERATIONS, _EXACT_STEPS = 2e-4, 20, 500


class Settings(Parallel):
    library: str
    snr_db: list[float]
    # "published" has the paper's smoothing, and like "default" its pseudo-likelihood. "exact"
    # maximises the marginal likelihood itself, with a second chain.
    estimators: list[Literal["default", "published", "exact"]]
    # The published recipe again, with its λ divided by each of these.
    narrowings: list[int] = []  # noqa: RUF012
    # Rules for one weight choose that of TV, and keep the last estimator's for ℓ1.
    rivals: list[Literal["oracle"] | Rival]
    # The scene's side is five of these.
    cell: int = 15
    draws: int = 1
    curve_points: int = 7


def sre_db(estimate: Any, truth: np.ndarray) -> float:
    return 10 * math.log10(np.sum(truth**2) / np.sum((np.asarray(estimate) - truth) ** 2))


def _estimate(
    key: jax.Array, data: js.likelihoods.Gaussian, method: str
) -> tuple[js.estimation.Fit, js.solvers.Solution]:
    """The paper's λ is the noise's variance along the library's weakest direction."""
    kind, _, narrowing = method.partition("/")
    options: dict[str, Any] = {"normaliser": js.estimation.PseudoLikelihood()}
    if kind == "published":
        width = 1 / data.curvature().values.min() / int(narrowing or 1)
        smoothing = js.samplers.MoreauYosida(width, iterations=_PROX_ITERATIONS)
        options["sampler"] = js.samplers.preconditioned(smoothing, factor=1.0)
    elif kind == "exact":
        options = {"max_steps": _EXACT_STEPS}
    model = js.Model(data, spectra.prior())
    fit = js.estimate(key, model, stop=js.estimation.Settled(0.01), **options)
    return fit, js.solve_map(fit.model, tolerance=_MAP_TOLERANCE)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    library, key = spectra.library(bench, settings.library), jax.random.key(settings.seed)
    truth = spectra.abundances(library.shape[1], settings.cell)

    def scored(method: str, params: Any, x: Any, converged: Any, seconds: float) -> Row:
        row = {"method": method, "sre_db": sre_db(x, truth)}
        row |= {"theta": float(params["tv.theta"]), "theta_l1": float(params["l1.theta"])}
        return row | {"converged": bool(converged), "seconds": seconds}

    def compared(index: int, snr: float) -> Rows:
        data = spectra.observe(library, truth, snr, np.random.default_rng([settings.seed, index]))
        rows = []
        for method in [*(f"published/{n}" for n in settings.narrowings), *settings.estimators]:
            (fit, solution), seconds = timed(functools.partial(_estimate, key, data, method))
            converged = fit.converged & solution.converged
            rows.append(scored(method, fit.params, solution.value, converged, seconds))
        tv, l1 = fit.params["tv.theta"], fit.params["l1.theta"]
        for method in settings.rivals:
            both = method in ("oracle", "joint_map", "marginal_map")
            model = js.Model(data, spectra.prior(js.Unknown(tv), js.Unknown(l1) if both else l1))
            found, seconds = timed(functools.partial(choose, key, model, method, truth))
            params = found.params if both else {"tv.theta": found.params["theta"], "l1.theta": l1}
            rows.append(scored(method, params, found.value, found.converged, seconds))
        if index == len(settings.snr_db) // 2:
            shown = rows[-len(settings.estimators + settings.rivals) :]
            _draw(bench, truth, fit, solution.value, shown, settings.curve_points)
        return [{"snr_db": snr} | row for row in rows]

    rows = bench.each(compared, zip(settings.snr_db * settings.draws), settings.workers)
    columns = ("sre_db", "theta", "converged", "seconds")
    return {"summary": {c: mean_by(rows, c, "method", "snr_db") for c in columns}, "cases": rows}


def _draw(
    bench: Bench, truth: np.ndarray, fit: js.estimation.Fit, x: Any, rows: list, points: int
) -> None:
    with bench.figure("abundances", 2, 5) as axes:
        for index in range(5):
            show(axes[index], truth[index], f"material {index + 1}", limits=(0, 1))
            show(axes[5 + index], x[index], "MAP estimate", limits=(0, 1))

    def sre_at(tv: float) -> float:
        model = js.Model(fit.model.likelihood, spectra.prior(tv, fit.params["l1.theta"]))
        return sre_db(js.solve_map(model, tolerance=_MAP_TOLERANCE).value, truth)

    with bench.figure("weights", 1, 2) as (iterates, curve):
        trace = fit.trace.trimmed()
        for name, values in trace.params.items():
            iterates.semilogy(trace.step, values, label=name)
        iterates.set(xlabel="step")
        iterates.legend()
        draw_error_curve(curve, sre_at, rows, points, "SRE (dB)")
