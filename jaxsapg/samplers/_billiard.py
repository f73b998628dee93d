"""Hamiltonian Monte Carlo that bounces off the bounds, for small problems."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float, reciprocal, squared_norm
from jaxsapg._core.random import normal
from jaxsapg.models import Model
from jaxsapg.samplers._base import State
from jaxsapg.samplers._dense import Dense, Smoothed
from jaxsapg.samplers._tuning import Tuned, Tuning, acceptance_probability

# A quarter of the period of a whitened Gaussian, after which a path has forgotten its start.
_DURATION, _MOST_LEAPS = math.pi / 2, 16
# For each entry of x, in one leap. A path that needs more is refused, and the leaps then shorten.
_MOST_BOUNCES = 10


class _Flight(NamedTuple):
    x: Array
    rate: Array
    # What each wall has added to the velocity, along its normal.
    impulses: Array
    time: Scalar
    bounces: Array


def _limits(model: Model) -> tuple[Array, Array]:
    """The corners of the box, found by projecting those of all space."""
    lower, upper = (jnp.full(model.shape, end) for end in (-jnp.inf, jnp.inf))
    for term in (term for term in model.terms() if term.is_box):
        lower, upper = (term.penalty.prox(corner, 1.0) for corner in (lower, upper))
    return lower.ravel(), upper.ravel()


def _flown(first: _Flight, links: Array, lower: Array, upper: Array) -> _Flight:
    """Straight on until the time is up. A bounce at entry i changes the rate by `links[i]`."""

    def goes_on(now: _Flight) -> Bool[Array, ""]:
        return (now.time > 0) & (now.bounces < _MOST_BOUNCES * now.x.size)

    def to_next_wall(now: _Flight) -> _Flight:
        gaps = jnp.where(now.rate < 0, now.x - lower, upper - now.x)
        times = jnp.where(now.rate == 0, jnp.inf, gaps / jnp.abs(now.rate))
        wall = jnp.argmin(times)
        time = jnp.minimum(times[wall], now.time)
        impulse = jnp.where(time < now.time, -2 * now.rate[wall], 0)
        return _Flight(
            jnp.clip(now.x + time * now.rate, lower, upper),
            now.rate + impulse * links[wall],
            now.impulses.at[wall].add(impulse),
            now.time - time,
            now.bounces + 1,
        )

    return jax.lax.while_loop(goes_on, to_next_wall, first)


class Billiard(Dense, Tuned):
    """Exact for the smoothed posterior: no sample oversteps a bound, and no wall is softened."""

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        inside = jnp.clip(x.ravel(), *_limits(model)).reshape(x.shape)
        return State(inside, memory=Tuning(as_float(-math.log(x.size) / 2), jnp.ones(())))

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target, limits = Smoothed(model, self.smoothing), _limits(model)
        velocity_key, length_key, coin_key = jax.random.split(key, 3)
        sizes = jnp.sqrt(reciprocal(self.whitening.curvature(target.sides)))
        spread = self.whitening.matrix * sizes[None]
        normals = spread * reciprocal(jnp.sum(spread**2, 1, keepdims=True))
        links = jnp.matmul(normals, spread.T, precision="highest")
        # A length that varies cannot resonate with any direction.
        length = jnp.minimum(jnp.exp(state.memory.log_scale), 1)
        leaps = jnp.minimum(jnp.ceil(_DURATION / length), _MOST_LEAPS).astype(int)
        length *= jax.random.uniform(length_key, minval=0.7)

        def half_kick(x: Array) -> Array:
            gradient = target.grad(x.reshape(model.shape))
            return -length / 2 * sizes * self.whitening.pull(gradient)

        def leap(_: int, now: tuple) -> tuple:
            x, velocity, kick, is_whole = now
            rate = self.whitening.push(sizes * (velocity + kick)).ravel()
            flight = _Flight(x, rate, jnp.zeros_like(x), length * is_whole, jnp.zeros((), int))
            flight = _flown(flight, links, *limits)
            velocity += kick + jnp.matmul(flight.impulses, normals, precision="highest")
            kick = half_kick(flight.x)
            return flight.x, velocity + kick, kick, is_whole & (flight.time == 0)

        def energy(x: Array, velocity: Array) -> Scalar:
            return target.energy(x.reshape(model.shape)) + squared_norm(velocity) / 2

        x = state.coordinates.ravel()
        first = x, normal(velocity_key, x.shape), half_kick(x), jnp.array(True)
        last = jax.lax.fori_loop(0, leaps, leap, first)
        chance = last[3] * acceptance_probability(energy(*first[:2]) - energy(*last[:2]))
        x = jnp.where(jax.random.uniform(coin_key) < chance, last[0], x)
        return State(x.reshape(model.shape), memory=state.memory._replace(acceptance=chance))
