"""The estimated error (SURE) of restorations, under the detector's noise with its correlations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import as_float
from jaxsapg._core.host import on_host, while_loop, xp
from jaxsapg._core.random import uniform
from jaxsapg._core.stein import stein_terms
from jaxsapg._storage.programs import kept_jit
from jaxsapg.likelihoods import Observation
from jaxsapg.operators import Gram
from jaxsapg.restoration._methods._problem import Problem

# The step along the noise that stands in for a derivative, in units of σ. It is far above the
# solvers' tolerance, and adds only 4 % to the variance.
NUDGE = 0.2
# The error is weighted by 1 / (|Ĥ|² + this). That undoes the blur as far as the data allow, so that
# it is nearer to the error of the scene.
_DAMPING = 0.02
# Small images get several draws of the noise, up to this many values in all.
_PROBED_VALUES, _MOST_DRAWS = 2**13, 8
# The share by which the variance is raised, since noise that was missed looks like detail. In
# simulation a measured σ is about 4 % low; and exact counts, for which Stein's identity holds only
# to first order, gain from it too.
_MARGIN = 0.1


def nudges(
    key: PRNGKeyArray, problem: Problem, margin: float = _MARGIN, like: Any = None
) -> list[Any]:
    """Small draws of the noise, to be added to the data; 0 where the data cannot move.

    They have the detector's spectrum, or that of a field `like` which is nothing but noise.
    """
    y, detector, std = problem.y, problem.detector, problem.std
    movable = np.bool_(True) if problem.observed is None else problem.observed
    # A spectrum is measured on the data as they were recorded, so it allows for clipping.
    for limit in (detector.lower, detector.upper) * (detector.spectrum is None):
        movable = movable if limit is None else movable & (y != limit)
    if detector.counts_photons:
        # For counts, Stein's identity weights a photon less by the count and a photon more by
        # the mean. The derivative lies between the two.
        std = xp.sqrt((detector.std(y) ** 2 + std**2) / 2)
    if (detector.counts_photons or detector.spectrum is not None) and not problem.is_blurred:
        std = std * math.sqrt(1 + margin)

    def draw(signs: Any) -> Any:
        if like is None:
            return detector.correlate(signs)
        phases = xp.exp(1j * xp.angle(xp.fft.fftn(signs)))
        # New phases spread the field's energy over the unobserved pixels too.
        size = problem.std * math.sqrt(problem.count / y.size)
        return xp.fft.ifftn(xp.fft.fftn(like / size) * phases).real

    count = min(max(_PROBED_VALUES // problem.count, 1), _MOST_DRAWS)
    signs = on_host(_signs(jax.random.key_data(key), (count, *y.shape)))
    return [(NUDGE * std * movable * draw(each)).astype(np.float32) for each in signs]


@kept_jit
def _signs(key_data: Array, shape: tuple[int, ...]) -> Array:
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data), 2)
    return jnp.sign(uniform(key, shape) - 0.5)


def risk_terms(
    likelihood: Observation,
    steps: Sequence[Any],
    scenes: Sequence[Any],
    nudged: Sequence[Sequence[Any]],
    weights: Any = 1.0,
) -> tuple[Any, Any]:
    """M and t, such that the blend of the scenes with shares s has the risk sᵀMs + 2tᵀs.

    `nudged` has, for each of the `steps` in the data, the scenes that it leads to. The error at
    each pixel is multiplied by its `weights`.
    """
    pairs, weights = zip(steps, nudged, strict=True), as_float(weights)
    terms = [_terms(likelihood, step, scenes, own, weights) for step, own in pairs]
    misfits, responses = zip(*on_host(terms), strict=True)
    return misfits[0].astype(float), xp.stack(responses).astype(float).mean(0)


@kept_jit
def _terms(likelihood: Observation, step: Array, scenes: Any, nudged: Any, weights: Array) -> tuple:
    operator, blur, weights = (
        likelihood.operator,
        likelihood.operator.gram(),
        likelihood.masked(weights),
    )
    return stein_terms(
        [weights * (likelihood.y - operator(x)) for x in scenes],
        [weights * operator(b - a) / NUDGE for a, b in zip(scenes, nudged, strict=True)],
        weights * step / NUDGE,
        Gram(1 / (blur.values + _DAMPING), blur.basis).times,
    )


def nearest_minimum(
    risk: Callable[[Any], Any], low: int, high: int, eager: bool
) -> tuple[Any, Any]:
    """Where `risk` is least, found by unit steps downhill from 0 and then by a parabola.

    Also whether that is between `low` and `high`. If not, it is the one that the steps reached.
    """
    points = np.arange(low, high + 1)

    def around_best(risks: Any) -> tuple[Any, Any]:
        """The index of the least so far, and the risks before, at and after it."""
        best = xp.argmin(xp.where(xp.isnan(risks), np.inf, risks))
        return best, xp.take(xp.pad(risks, 1, constant_values=np.inf), best + np.arange(3))

    def advance(state: tuple) -> tuple:
        risks, index = state
        value = xp.nan_to_num(risk(index + low), nan=np.inf, posinf=np.inf)
        risks = xp.where(points == index + low, value, risks)
        best, (before, _, after) = around_best(risks)
        return risks, xp.where(xp.isnan(after), best + 1, xp.where(xp.isnan(before), best - 1, -1))

    # NaN marks what is still to be tried, and the index −1 the end.
    start = np.full(len(points), np.nan), np.asarray(-low)
    risks, _ = while_loop(lambda state: state[1] >= 0, advance, start, eager)
    best, three = around_best(risks)
    is_inside = xp.isfinite(three).all()
    before, middle, after = xp.where(is_inside, three, 0)
    bend = before - 2 * middle + after
    return best + low + (before - after) / (2 * xp.where(bend > 0, bend, np.inf)), is_inside
