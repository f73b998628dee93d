"""Metropolis updates of all the vectors of a multichannel model at once."""

from __future__ import annotations

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import as_float, lifted
from jaxsapg._core.modules import recast
from jaxsapg._core.random import normal, uniform
from jaxsapg._core.subbands import SubbandLaw
from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Identity, Matrix
from jaxsapg.priors import ExponentialPower
from jaxsapg.samplers._base import State
from jaxsapg.samplers._tuning import Tuned, Tuning, acceptance_probability


def _separates(model: Model) -> bool:
    noise = model.likelihood
    return isinstance(noise, Gaussian) and isinstance(noise.operator, Identity)


class Vectorwise(Tuned):
    """It tunes one scale for each subband."""

    follows_gradient: bool = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        prior, likelihood, x = recast(model.prior, SubbandLaw), model.likelihood, state.coordinates
        noise_key, coin_key = jax.random.split(key)
        # Proposals have the shape of the posterior under a Gaussian prior of the same covariance.
        spectrum, vectors = jnp.linalg.eigh(prior.shape_precision())
        curvature = likelihood.curvature().largest + jnp.outer(spectrum, prior.typical_precision())
        reach = jnp.sqrt(2 * jnp.exp(state.memory.log_scale)[None] / curvature)[:, prior.labels[0]]
        turn = Matrix(vectors, model.shape)

        def half_slope(at: Array) -> Array:
            if not self.follows_gradient:
                return jnp.zeros_like(at)
            return reach * turn.adjoint(likelihood.grad(at) + prior.grad(at)) / 2

        noise, slope = normal(noise_key, model.shape), half_slope(x)
        proposal = x + turn(reach * (noise - slope))
        way_back = noise - slope - half_slope(proposal)
        gain = jnp.sum(noise**2 - way_back**2, 0) / 2 + prior.energies(x) - prior.energies(proposal)
        if _separates(model):
            assert isinstance(likelihood, Gaussian)
            gain += jnp.sum(likelihood.masked(likelihood.loss(x) - likelihood.loss(proposal)), 0)
        else:
            gain = jnp.sum(gain) + likelihood.energy(x) - likelihood.energy(proposal)
        chance = acceptance_probability(gain)
        x = jnp.where(lifted(uniform(coin_key, chance.shape) < chance, x.ndim), proposal, x)
        rates = prior.subband_sums(chance) / prior.subband_sums(jnp.ones(()))
        return State(x, state.basis, state.memory._replace(acceptance=rates))

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        if not isinstance(model.prior, ExponentialPower):
            raise TypeError(
                f"vectorwise needs an ExponentialPower prior, not {type(model.prior).__name__}"
            )
        moved = len(x) if _separates(model) else x.size
        ones = jnp.ones_like(model.prior.shapes)
        power = 1 / 3 if self.follows_gradient else 1
        return State(x, Basis(), Tuning(-power * jnp.log(moved * ones), ones))


def vectorwise(proposal: Literal["mala", "random_walk"] = "mala") -> Vectorwise:
    """Metropolis steps for an `ExponentialPower` prior, with a step size for each subband.

    In a denoising problem, such as `auxiliary("operator", inner=vectorwise())` makes, each vector
    is accepted or rejected on its own. Otherwise all stand or fall together, and steps are tiny.
    """
    if proposal not in ("mala", "random_walk"):
        raise ValueError(f"proposal must be 'mala' or 'random_walk', not {proposal!r}")
    return Vectorwise(as_float(0.57 if proposal == "mala" else 0.27), proposal == "mala")
