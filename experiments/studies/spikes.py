"""Spike trains with nothing given, against the lasso with everything given.

Each trace has 500 samples, spikes of mean height 1 in 2 % of them, a decay of 10 samples and noise
of 0.2. `vmap` runs all at once. The lasso is non-negative, and gets the best of 12 weights for each
trace. The gap is the worst of five bins, of which the middle ones hold few entries: six further
sets had gaps of 0.03 to 0.15, and together one of 0.05.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Schema
from experiments.measures import timed

_BASELINE = 3.0
# A probability is compared with the share of spikes among the entries that got one like it.
_BINS = np.linspace(0, 1, 6)


class Settings(Schema):
    traces: int = 50
    length: int = 500
    share: float = 0.02
    decay: float = 10.0
    # Of the noise; the spikes have a mean height of 1.
    sigma: float = 0.2
    weights: int = 12
    steps: int = 600


def _inferred(steps: int, key: jax.Array, y: jax.Array) -> dict[str, Any]:
    data = js.likelihoods.Gaussian(y, js.operators.Decay(len(y)), background=js.Unknown())
    fit_key, sample_key = jax.random.split(key)
    fit = js.estimate(fit_key, js.Model(data, js.priors.SpikeAndSlab(nonnegative=True)))
    posterior = js.sample(sample_key, fit.model, steps=steps, position=fit.position, confirm=False)
    return fit.params | {
        "mean": posterior.mean,
        "nonzero": posterior.nonzero,
        "converged": fit.converged,
    }


def _given(settings: Settings, key: jax.Array, y: jax.Array) -> jax.Array:
    """The posterior mean under the true parameters. For the prior's own heights none is better."""
    data = js.likelihoods.Gaussian(y, js.operators.Decay(len(y), settings.decay), settings.sigma)
    prior = js.priors.SpikeAndSlab(settings.share, 1.0, nonnegative=True)
    return js.sample(key, js.Model(data, prior), steps=settings.steps, confirm=False).mean


def _error(found: np.ndarray, truth: np.ndarray) -> Any:
    return np.linalg.norm(found - truth, axis=-1) / np.linalg.norm(truth, axis=-1)


def _best_lasso(matrix: np.ndarray, y: np.ndarray, x: np.ndarray, weights: np.ndarray) -> float:
    """For positive x the ℓ1 norm is linear, so it is a shift of the data."""
    shift = linalg.solve_triangular(matrix, np.ones(len(x)), trans="T", lower=True)
    return min(_error(optimize.nnls(matrix, y - each * shift)[0], x) for each in weights)


def _simulated(settings: Settings, bench: Bench, heights: str) -> Row:
    rng, shape = np.random.default_rng(settings.seed), (settings.traces, settings.length)
    sizes = rng.exponential(1, shape) if heights == "exponential" else rng.uniform(0.5, 1.5, shape)
    x = sizes * (rng.random(shape) < settings.share)
    matrix = np.tril(linalg.toeplitz(np.exp(-np.arange(settings.length) / settings.decay)))
    y = x @ matrix.T + settings.sigma * rng.standard_normal(shape)

    study = jax.jit(jax.vmap(functools.partial(_inferred, settings.steps)))
    keys = jax.random.split(jax.random.key(settings.seed), settings.traces)
    found, seconds = timed(lambda: jax.device_get(study(keys, jnp.asarray(y + _BASELINE))))
    given = np.asarray(jax.jit(jax.vmap(functools.partial(_given, settings)))(keys, y))
    weights = settings.sigma * np.geomspace(0.3, 12, settings.weights)
    bins = [np.digitize(found["nonzero"], _BINS[1:-1]) == n for n in range(len(_BINS) - 1)]
    stated, seen = (
        [each[at].mean() for at in bins if at.any()] for each in (found["nonzero"], x > 0)
    )
    with bench.figure(heights, 1, 2) as (trace, calibration):
        trace.plot(y[0], color="0.7", linewidth=0.5, label="data less baseline")
        trace.vlines(range(settings.length), 0, found["mean"][0], label="posterior mean")
        trace.plot(np.flatnonzero(x[0]), x[0][x[0] > 0], "k.", label="true spikes")
        trace.set(xlabel="sample")
        trace.legend(fontsize="x-small")
        calibration.plot([0, 1], [0, 1], "k:", stated, seen, "o")
        calibration.set(xlabel="stated probability", ylabel="share that are spikes")
    return {
        "error": float(_error(found["mean"], x).mean()),
        "given": float(_error(given, x).mean()),
        "lasso": np.mean([_best_lasso(matrix, *pair, weights) for pair in zip(y, x, strict=True)]),
        "median_decay": float(np.median(found["decay"])),
        "worst_gap": float(np.abs(np.subtract(stated, seen)).max()),
        "converged": float(found["converged"].mean()),
        "seconds": seconds,
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    kinds = ("exponential", "even")
    return {"summary": {kind: bench.log(_simulated(settings, bench, kind)) for kind in kinds}}
