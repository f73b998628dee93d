"""Sparse logistic regression with random effects, as a user's own model: the SAPG thesis, 5.4."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, special

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import timed

_BLOCKS, _AUTOCORRELATION = 5, 0.8


class Settings(Schema):
    rows: int = 500
    covariates: int = 1000
    active: int = 20
    sigma: float = 0.1
    penalty: float = 30.0
    draws: int = 3
    max_steps: int = 20_000


def log_joint(
    effects: jax.Array, data: dict[str, jax.Array], params: dict[str, jax.Array]
) -> jax.Array:
    odds = data["covariates"] @ params["beta"] + params["sigma"] * effects[data["block"]]
    return jnp.sum(data["outcomes"] * odds - jax.nn.softplus(odds)) - jnp.sum(effects**2) / 2


def curvature(data: dict[str, jax.Array], params: dict[str, jax.Array]) -> jax.Array:
    return 1 + params["sigma"] ** 2 * len(data["block"]) / _BLOCKS / 4


def _simulate(
    settings: Settings, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    shocks = rng.standard_normal((settings.rows, settings.covariates))
    shocks[:, 1:] *= np.sqrt(1 - _AUTOCORRELATION**2)
    covariates = signal.lfilter([1], [1, -_AUTOCORRELATION], shocks)
    beta = np.zeros(settings.covariates)
    beta[rng.choice(len(beta), settings.active, replace=False)] = rng.uniform(1, 5, settings.active)
    block = np.arange(settings.rows) * _BLOCKS // settings.rows
    odds = covariates @ beta + rng.normal(0, settings.sigma, _BLOCKS)[block]
    return {
        "covariates": covariates,
        "block": block,
        "outcomes": rng.random(settings.rows) < special.expit(odds),
    }, beta


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows = []
    for draw in range(settings.draws):
        data, beta = _simulate(settings, np.random.default_rng([settings.seed, draw]))
        params = {
            "beta": js.Unknown(np.zeros_like(beta), scale="linear"),
            "sigma": js.Unknown(1.0, lower=1e-2, scale="linear"),
        }
        model = js.LatentModel(log_joint, data, params, np.zeros(_BLOCKS), curvature=curvature)
        fit, seconds = timed(
            lambda model=model, draw=draw: js.estimate(
                jax.random.key(settings.seed + draw),
                model,
                penalties={"beta": js.priors.L1(settings.penalty)},
                stop=js.estimation.Settled(0.02, min_steps=2000),
                max_steps=settings.max_steps,
            )
        )
        found, true = np.abs(fit.params["beta"]) > 0.005, beta != 0
        row = {
            "precision": float(np.mean(true[found])),
            "recall": float(np.mean(found[true])),
            "selected": int(found.sum()),
        }
        rows.append(
            bench.log(
                row
                | {
                    "sigma": float(fit.params["sigma"]),
                    "steps": int(fit.steps),
                    "converged": bool(fit.converged),
                    "seconds": seconds,
                }
            )
        )
        if draw == 0:
            _draw(bench, fit, beta)
    return {"summary": {c: np.mean([row[c] for row in rows]) for c in rows[0]}, "cases": rows}


def _draw(bench: Bench, fit: js.estimation.Fit, beta: np.ndarray) -> None:
    trace = fit.trace.trimmed()
    with bench.figure("example", 1, 3) as (count, sigma, support):
        count.semilogx(trace.step, np.sum(np.abs(trace.params["beta"]) > 0.005, 1))
        count.set(xlabel="step", ylabel="non-zero coefficients")
        sigma.semilogx(trace.step, trace.params["sigma"])
        sigma.set(xlabel="step", ylabel="σ")
        support.plot(
            np.flatnonzero(beta), np.zeros(np.count_nonzero(beta)), "k^", label="true support"
        )
        support.plot(fit.params["beta"], linewidth=0.8, label="estimate")
        support.legend()
