"""Sampling a Gaussian by solving a perturbed linear system."""

from __future__ import annotations

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float, inner, reciprocal, total
from jaxsapg._core.checks import check_count, check_positive, check_probability
from jaxsapg._core.modules import replace
from jaxsapg.models import Model
from jaxsapg.operators import Basis
from jaxsapg.samplers._base import State
from jaxsapg.samplers._gibbs.blocks import likelihood_block, prior_blocks
from jaxsapg.samplers._tuning import Tuned, Tuning, acceptance_probability


class Perturbation(Tuned):
    """The tuned scale is the tolerance of the conjugate gradients."""

    tolerance: Scalar
    max_iterations: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)
    preconditioned: bool = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        if (priors := prior_blocks(model)) is None:
            raise TypeError("perturbation-optimisation needs a Quadratic prior")
        blocks, x = [likelihood_block(model), *priors], state.coordinates
        coin_key, *keys = jax.random.split(key, len(blocks) + 1)

        def hessian_times(v: Array) -> Array:
            return total(
                b.operator.adjoint(jax.tree.map(b.precision.times, b.operator(v))) for b in blocks
            )

        # η ~ N(G·mean, G), less G·centre: a fixed centre keeps the right side small in float32.
        centre = model.likelihood.initial_position()
        perturbed = total(
            b.operator.adjoint(
                jax.tree.map(jnp.add, b.pull(b.operator(centre)), b.noise(k, b.precision))
            )
            for b, k in zip(blocks, keys, strict=True)
        )
        # With x mirrored through the solution, the right side is the same for the reverse move.
        mirror = x - centre if self.reversible else jnp.zeros_like(x)
        side, bound = perturbed + hessian_times(mirror), total(b.hessian() for b in blocks)
        solution, _ = cg(
            hessian_times,
            side,
            tol=jnp.exp(state.memory.log_scale),
            maxiter=self.max_iterations,
            M=(lambda v: bound.times(v, reciprocal)) if self.preconditioned else None,
        )
        proposal = centre + solution - mirror
        if not self.reversible:
            return replace(state, coordinates=proposal)
        chance = acceptance_probability(inner(side - hessian_times(solution), proposal - x))
        x = jnp.where(jax.random.uniform(coin_key) < chance, proposal, x)
        return State(x, state.basis, state.memory._replace(acceptance=chance))

    @property
    def is_preconditioned(self) -> bool:
        return self.preconditioned

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        return State(x, Basis(), Tuning(jnp.log(self.tolerance), jnp.ones(())))

    def tuned(self, state: State, gain: Scalar) -> State:
        if not self.reversible:
            return state
        tuning = super().tuned(state, gain).memory
        least = math.log(jnp.finfo(state.coordinates.dtype).eps)
        return replace(
            state, memory=tuning._replace(log_scale=jnp.clip(tuning.log_scale, least, 0))
        )


def perturbation_optimisation(
    *,
    reversible: bool = True,
    tolerance: float = 1e-4,
    max_iterations: int = 1000,
    acceptance: float = 0.9,
    preconditioned: bool = True,
) -> Perturbation:
    """Draw from any Gaussian posterior N(m, G⁻¹) by solving Gx = η, η ~ N(Gm, G), iteratively.

    Args:
        reversible: Whether a Metropolis step makes the truncated solution exact: RJPO (Gilavert,
            Moussaoui and Idier, 2015). Without it, a loose tolerance biases the draws.
        tolerance: The relative residual at which conjugate gradients stop. If `reversible`,
            `sample` tunes it during burn-in.
        max_iterations: The most conjugate gradient steps for one draw.
        acceptance: The share of accepted draws to aim at.
        preconditioned: Whether to precondition with the model's curvature bound.
    """
    check_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations)
    check_probability("acceptance", acceptance)
    return Perturbation(
        as_float(acceptance), as_float(tolerance), max_iterations, reversible, preconditioned
    )
