"""Empirical Bayesian logistic regression, with the prior N(θ·1, 5·I): the SAPG thesis, 5.2.

The data are Wisconsin's on breast cancer, with an intercept and nine standardised features. The
thesis does not state its own design.
"""

import math
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema

_PRIOR_VARIANCE = 5.0
_MASS_IN_BALL = 0.4


class Settings(Schema):
    # A file of the data, or "synthetic".
    table: str
    replicates: int = 100
    splits: int = 20
    evidence_steps: int = 400_000


def _load(bench: Bench, table: str) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and the standardised features of the complete rows; 1 for malignant."""
    if table == "synthetic":
        rng = np.random.default_rng(0)
        features = rng.normal(size=(200, 4))
        outcomes = rng.random(200) < special.expit(features @ rng.normal(1, 1, 4))
    else:
        rows = np.genfromtxt(bench.file(table), delimiter=",", missing_values="?")
        rows = rows[np.isfinite(rows).all(1)]
        features, outcomes = rows[:, 1:-1], rows[:, -1] == 4
    features = (features - features.mean(0)) / features.std(0, ddof=1)
    return np.column_stack([np.ones(len(features)), features]), outcomes


def _model(covariates: Any, outcomes: Any) -> js.Model:
    return js.Model(
        js.likelihoods.Bernoulli(outcomes, js.operators.Matrix(covariates)),
        js.priors.Quadratic(1 / _PRIOR_VARIANCE, mean=js.Unknown(scale="linear")),
    )


def _truncated_harmonic_mean(samples: np.ndarray, log_joint: np.ndarray) -> float:
    """log p(y) up to a constant, from the draws in a ball about their mean."""
    distance = np.linalg.norm(samples - samples.mean(0), axis=1)
    radius = np.quantile(distance, _MASS_IN_BALL)
    return samples.shape[1] * math.log(radius) - special.logsumexp(-log_joint[distance <= radius])


def _held_out_error(
    key: jax.Array, covariates: np.ndarray, outcomes: np.ndarray, seed: int
) -> float:
    test, train = np.split(
        np.random.default_rng(seed).permutation(len(outcomes)), [round(len(outcomes) / 5)]
    )
    fit = js.estimate(key, _model(covariates[train], outcomes[train]))
    chance = jax.tree_util.Partial(_chance, covariates[test])
    posterior = js.sample(key, fit.model, steps=20_000, statistics={"chance": chance})
    return float(np.mean((posterior.means["chance"] > 0.5) != outcomes[test]))


def _chance(covariates: jax.Array, x: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(covariates @ x)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    covariates, outcomes = _load(bench, settings.table)
    model, key = _model(covariates, outcomes), jax.random.key(settings.seed)
    fit = js.estimate(key, model, standard_errors=True)
    repeats = js.replicate(
        lambda k: js.estimate(k, model).params["mean"],
        jax.random.split(key, settings.replicates),
        batch_size=10,
    )

    grid, evidence = float(fit.params["mean"]) + np.linspace(-2, 2, 9), []
    for theta in grid:
        exact = js.sample(
            key,
            model.given(mean=theta),
            js.samplers.proximal_mala(),
            steps=settings.evidence_steps,
            thin=4,
            keep_samples=True,
        )
        evidence.append(
            _truncated_harmonic_mean(np.asarray(exact.samples)[0], np.asarray(exact.log_density[0]))
        )
    parabola = np.polynomial.Polynomial.fit(grid, evidence, 2)
    errors = [
        _held_out_error(key, covariates, outcomes, settings.seed + i)
        for i in range(settings.splits)
    ]

    with bench.figure("estimates", 1, 3) as (iterates, curve, histogram):
        trace = fit.trace.trimmed()
        iterates.plot(trace.step, trace.params["mean"], linewidth=0.6)
        iterates.set(xlabel="step", ylabel="θ")
        curve.plot(grid, evidence, "o", *parabola.linspace(), "k")
        curve.axvline(float(fit.params["mean"]), linestyle=":")
        curve.set(xlabel="θ", ylabel="log p(y | θ) + constant")
        histogram.hist(repeats, 20)
        histogram.set(xlabel="estimate of θ over seeds")
    assert fit.standard_error is not None
    return {
        "summary": {
            "theta": fit.params["mean"],
            "converged": fit.converged,
            "monte_carlo_error": fit.monte_carlo_error["mean"],
            "standard_error": fit.standard_error["mean"],
            "mean_and_sd_over_seeds": [repeats.mean(), repeats.std()],
            "harmonic_mean_maximiser": parabola.deriv().roots()[0],
            "harmonic_mean_standard_error": (-parabola.deriv(2)(0)) ** -0.5,
            "held_out_error_mean_and_sd": [np.mean(errors), np.std(errors)],
        }
    }
