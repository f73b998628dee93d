"""The exact reference: Langevin proposals with a Metropolis correction."""

from __future__ import annotations

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import as_float, squared_norm
from jaxsapg._core.checks import check_probability
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.samplers._base import State
from jaxsapg.samplers._smoothing import Huber, Smoothing
from jaxsapg.samplers._target import Target, root_step
from jaxsapg.samplers._tuning import Tuned, Tuning, acceptance_probability


class Metropolis(Tuned):
    smoothing: Smoothing
    preconditioned: bool = eqx.field(static=True)
    follows_gradient: bool = eqx.field(static=True)

    @property
    def is_preconditioned(self) -> bool:
        return self.preconditioned

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        target = Target(model, self.smoothing)
        basis, power = target.curvature.basis, 1 / 3 if self.follows_gradient else 1
        tuning = Tuning(as_float(-power * math.log(math.prod(model.shape))), jnp.ones(()))
        return State(basis.analyse(target.inside(x)), basis, tuning)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target, (noise_key, coin_key) = Target(model, self.smoothing), jax.random.split(key)
        bound = target.curvature if self.preconditioned else Gram(target.curvature.largest)
        inverse_step = bound.scaled(jnp.exp(-state.memory.log_scale))

        def half_slope(x: Array) -> Array:
            if not self.follows_gradient:
                return jnp.zeros_like(x)
            return root_step(inverse_step, target.grad(x)) / 2

        x, noise = state.coordinates, state.basis.white_noise(noise_key, model.shape)
        slope = half_slope(x)
        proposal = x + root_step(inverse_step, noise - slope)
        way_back = noise - slope - half_slope(proposal)
        gain = target.exact_energy(x) - target.exact_energy(proposal)
        chance = acceptance_probability(gain + (squared_norm(noise) - squared_norm(way_back)) / 2)
        x = jnp.where(jax.random.uniform(coin_key) < chance, proposal, x)
        return State(x, state.basis, state.memory._replace(acceptance=chance))


def proximal_mala(
    smoothing: Smoothing | None = None, *, preconditioned: bool = True, acceptance: float = 0.57
) -> Metropolis:
    """Proximal MALA (Pereyra, 2016): it samples p(x | y) with no bias, but slowly on large images.

    It proposes a Langevin step on the smoothed posterior, and accepts or rejects it under the
    exact one. `sample` tunes the step during burn-in.

    Args:
        smoothing: Shapes the proposals only. Default: `Huber(0.3)`.
        preconditioned: Whether the step is a matrix, as in `samplers.preconditioned`.
        acceptance: The share of accepted proposals to aim at.
    """
    check_probability("acceptance", acceptance)
    return Metropolis(as_float(acceptance), smoothing or Huber(0.3), preconditioned, True)


def random_walk(*, preconditioned: bool = True, acceptance: float = 0.23) -> Metropolis:
    """Random-walk Metropolis on the whole signal: a baseline. Arguments as for `proximal_mala`."""
    check_probability("acceptance", acceptance)
    return Metropolis(as_float(acceptance), Huber(), preconditioned, False)
