"""What Metropolis samplers share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.modules import replace
from jaxsapg.samplers._base import Sampler, State


class Tuning(NamedTuple):
    """The memory of a Metropolis sampler: a scale to tune, and how the last proposals fared."""

    log_scale: Array
    acceptance: Array


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio), and 0 for a proposal whose density could not be evaluated."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


class Tuned(Sampler):
    """A sampler whose memory is a `Tuning`, adapted during warm-up."""

    target_acceptance: Scalar

    def tuned(self, state: State, gain: Scalar) -> State:
        log_scale, acceptance = state.memory
        log_scale = log_scale + gain * (acceptance - self.target_acceptance)
        return replace(state, memory=Tuning(log_scale, acceptance))

    def traced(self, state: State) -> dict[str, Array]:
        return {"acceptance": jnp.mean(state.memory.acceptance)}
