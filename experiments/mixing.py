"""How fast a sampler explores the slowest and the fastest directions of a posterior."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg

import jaxsapg as js
from experiments.measures import timed

_GROUPS = 8
# The sum of autocorrelations ends below this, as in Pereyra et al. (2023).
_CUT = 0.05
_ROUNDS = 10


def _project(directions: jax.Array, centre: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.tensordot(directions, x - centre, x.ndim)


def _coordinates(basis: js.operators.Basis, chosen: jax.Array | None, x: jax.Array) -> jax.Array:
    values = basis.analyse(x).real.ravel()
    return values if chosen is None else values[chosen]


def quietly(*arguments: Any, confirm: bool = False, **options: Any) -> js.Posterior:
    """`sample`, for studies in which a slow chain is the point."""
    with warnings.catch_warnings(action="ignore", category=js.SamplingWarning):
        return js.sample(*arguments, confirm=confirm, **options)


def pooled_ess(series: np.ndarray, *, own_mean: bool) -> float:
    """The effective sample size of one row, if all rows share their autocorrelation.

    The rows have the mean 0, or with `own_mean` an unknown one. Taking out a row's own mean lowers
    its autocovariance by variance / ESS at every lag, which would flatter a short chain; so that
    much is put back.
    """
    count = series.shape[1]
    centred = series - own_mean * series.mean(1, keepdims=True)
    power = np.mean(np.abs(fft.rfft(centred, 2 * count)) ** 2, 0)
    covariance, lost = fft.irfft(power)[:count] / np.arange(count, 0, -1), 0.0
    for _ in range(_ROUNDS):
        rho = (covariance + lost) / (covariance[0] + lost)
        end = np.argmax(np.append(rho[: count // 2], 0) < _CUT)
        time = 2 * rho[:end].sum() - 1
        lost = own_mean * (covariance[0] + lost) * time / count
    return count / time


def jackknife_error(left_out: np.ndarray) -> float:
    """The standard error of a statistic, from its values with each group left out in turn."""
    return float(np.std(left_out) * np.sqrt(len(left_out) - 1))


class Mixing(NamedTuple):
    """Effective samples per step: pooled, with each group left out, and of the first direction."""

    rate: float
    left_out: np.ndarray
    leading: float
    series: np.ndarray


def _principal_directions(draws: np.ndarray, count: int) -> np.ndarray:
    """From the draws' Gram matrix, since an SVD of thousands of images takes minutes."""
    flat = (draws - draws.mean(0)).reshape(len(draws), -1)
    _, weights = linalg.eigh(flat @ flat.T, subset_by_index=(len(flat) - count, len(flat) - 1))
    directions = weights.T[::-1] @ flat
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions.reshape(count, *draws.shape[1:])


class SlowSubspace:
    """The leading principal directions of the posterior, from a well-mixed reference chain."""

    def __init__(self, key: jax.Array, model: js.Model, draws: int, count: int, thin: int = 10):
        self.reference = quietly(key, model, steps=thin * draws, thin=thin, keep_samples=True)
        self.directions = _principal_directions(np.asarray(self.reference.samples)[0], count)

    def measure(
        self,
        key: jax.Array,
        model: js.Model,
        sampler: Any,
        steps: int,
        thin: int,
        *,
        own_mean: bool = False,
        **options: Any,
    ) -> tuple[Mixing, js.Posterior]:
        """Along those directions, from a start in equilibrium."""
        along = jax.tree_util.Partial(_project, jnp.asarray(self.directions), self.reference.mean)
        settings = {"burn_in": steps // 20, "position": self.reference.position[0]} | options
        posterior = quietly(
            key, model, sampler, steps=steps, thin=thin, traces={"slow": along}, **settings
        )
        series = np.asarray(posterior.traces["slow"][0], float).T

        def rate(rows: Any) -> float:
            return pooled_ess(series[rows], own_mean=own_mean) / steps

        # Dealt out in turn, so that each group has slower and faster directions.
        groups = np.arange(len(series)) % _GROUPS
        left_out = np.array([rate(groups != group) for group in np.unique(groups)])
        return Mixing(rate(groups >= 0), left_out, rate([0]), series), posterior


def fastest_rates(
    key: jax.Array,
    model: js.Model,
    sampler: Any,
    basis: js.operators.Basis,
    position: jax.Array,
    steps: int,
    count: int,
) -> np.ndarray:
    """Effective samples per step of the coordinates in which this chain varies least.

    One run picks them, and a second one measures them.
    """
    everywhere = {"all": jax.tree_util.Partial(_coordinates, basis, None)}
    first, second = jax.random.split(key)
    pilot = quietly(first, model, sampler, steps=steps, position=position, statistics=everywhere)
    least = jax.tree_util.Partial(_coordinates, basis, jnp.argsort(pilot.stds["all"])[:count])
    chain = quietly(
        second, model, sampler, steps=steps, position=pilot.position, traces={"fast": least}
    )
    return np.asarray(js.diagnostics.effective_sample_size(chain.traces["fast"])) / steps


def seconds_per_step(model: js.Model, sampler: Any, steps: int) -> float:
    """Of the bare kernel in a loop, once compiled."""
    key, state = jax.random.key(0), sampler.init(model)
    return (
        min(timed(lambda: advance(key, model, sampler, state, steps))[1] for _ in range(3)) / steps
    )


@jax.jit
def advance(key: jax.Array, model: js.Model, sampler: Any, state: Any, steps: int) -> Any:
    return jax.lax.fori_loop(
        0, steps, lambda i, now: sampler.step(jax.random.fold_in(key, i), model, now), state
    )
