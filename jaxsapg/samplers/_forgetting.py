"""How long a chain remembers where it was."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import inner, length, squared_norm
from jaxsapg._core.modules import replace
from jaxsapg._core.random import normal
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.samplers._base import Sampler, State

# In standard deviations of the entries of x. The smaller ones are for a model that overflows.
_KICK, _SHRINKAGE, _ATTEMPTS = 0.5, 0.03, 3
# Over twice the distance, a Gaussian's energy rises fourfold, and a Laplace law's twofold.
_LEAST_GROWTH, _LEAST_SHARE = 3.0, 2.0**-16
_States = tuple[State, State]


class _Pair(NamedTuple):
    states: _States
    done: Array
    # The squared gap, as a share of the first; and the gap summed over quarters 3 and 4 of the run.
    left: Scalar
    sums: Array


def forgetting_time(
    key: PRNGKeyArray,
    model: Model,
    sampler: Sampler,
    state: State,
    *,
    steps: ArrayLike,
    share: ArrayLike = 0.01,
    view: Callable[[Array], PyTree[Array]] | None = None,
) -> Scalar:
    """The steps after which a chain has forgotten its position in all but a `share` of directions.

    A copy of the chain is kicked by white noise, and both go on with the same random numbers. The
    kick survives only along the directions that have not mixed, however little those move. If the
    two never meet, as under a random walk, their gap must have lost its likeness to the kick. The
    kick is about half the size of x, or less where that would reach the noise's heavy tails.

    Args:
        key: A JAX random key.
        model: One that the sampler can run on.
        sampler: The Markov kernel.
        state: Where the chain is.
        steps: The most to take. A larger result is an extrapolation, and may be infinite.
        share: Of the kick's squared norm, what may be left.
        view: A linear function of x through which to measure, if some directions do not matter.
    """
    (kick_key, step_key), x = jax.random.split(key), state.position
    kick, spread = normal(kick_key, x.shape), length(x) / x.size**0.5
    if x.size > 1:
        # Many models leave the mean level free, and none of their parameters depends on it.
        kick, spread = kick - jnp.mean(kick), length(x - jnp.mean(x)) / x.size**0.5
    spread *= _share_within_tails(model.likelihood, x, _KICK * spread * kick)

    def gap(states: _States) -> Array:
        move = states[1].coordinates - states[0].coordinates
        return ravel_pytree(move if view is None else view(state.basis.synthesise(move)))[0]

    def attempt(now: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        start = x + _KICK * _SHRINKAGE ** now[0] * spread * kick
        kicked = replace(state, coordinates=sampler.init(model, model.unpack(start)).coordinates)

        def step(index: Array, states: _States) -> _States:
            shared = jax.random.fold_in(step_key, index)
            # In turn, so that the step is compiled once; under `vmap` it is slower on a CPU.
            return jax.lax.fori_loop(
                0, 2, lambda _, both: (both[1], sampler.step(shared, model, both[0])), states
            )

        return now[0] + 1, _meeting_time(step, gap, (state, kicked), jnp.asarray(steps), share)

    first = jnp.zeros(()), jnp.full((), jnp.nan)
    _, time = jax.lax.while_loop(lambda at: jnp.isnan(at[1]) & (at[0] < _ATTEMPTS), attempt, first)
    return jnp.where(jnp.isnan(time), jnp.inf, time)


def _share_within_tails(likelihood: Likelihood, x: Array, kick: Array) -> Scalar:
    """Heavy-tailed noise barely pulls a chain back from far away, where no draw would ever be."""
    # A sampler that draws the noise's parameters too leaves no one energy to measure.
    if find_unknowns(likelihood) or likelihood.curvature().exact:
        return jnp.ones(())
    here = likelihood.energy(x)

    def rise(share: Scalar) -> Scalar:
        return likelihood.energy(x + share * kick) + likelihood.energy(x - share * kick) - 2 * here

    def is_in_tails(share: Scalar) -> Bool[Array, ""]:
        whole, half = jax.lax.map(rise, jnp.array([share, share / 2]))
        return (whole < _LEAST_GROWTH * half) & (share > _LEAST_SHARE)

    return jax.lax.while_loop(is_in_tails, lambda share: share / 2, jnp.ones(()))


def _meeting_time(
    step: Callable[[Array, _States], _States],
    gap: Callable[[_States], Array],
    states: _States,
    steps: Array,
    share: ArrayLike,
) -> Scalar:
    """NaN if a chain overflows, or if there was no kick."""
    kick, quarter = gap(states), jnp.maximum(steps // 4, 1)
    size = length(kick)
    kick = kick / size

    def is_apart(now: _Pair) -> Bool[Array, ""]:
        return (now.left > share) & jnp.isfinite(now.left) & (now.done < steps)

    def advance(now: _Pair) -> _Pair:
        states = step(now.done, now.states)
        apart, is_in = gap(states) / size, (steps - 1 - now.done) // quarter == jnp.array([1, 0])
        sums = now.sums + is_in[:, None] * apart[None]
        return _Pair(states, now.done + 1, squared_norm(apart), sums)

    first = _Pair(states, jnp.zeros((), int), squared_norm(kick), jnp.stack([0 * kick] * 2))
    last = jax.lax.while_loop(is_apart, advance, first)
    earlier, later = last.sums / quarter
    likeness = inner(earlier + later, kick) / 2
    noise = jnp.sqrt(squared_norm(earlier - later) / kick.size) / 2
    is_forgotten = (last.left <= share) | (jnp.abs(likeness) <= share + 2 * noise)

    rate = jnp.log(squared_norm(earlier) / squared_norm(later)) / quarter
    further = jnp.where(rate > 0, jnp.log(last.left / share) / rate, jnp.inf)
    time = jnp.where(is_forgotten, last.done, steps + 1 + further)
    return jnp.where(jnp.isfinite(last.left), time, jnp.nan)
