"""Statistical error bars on the estimates."""

import math

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._score import Chains, Score

_NUDGE = 0.01
_VALUES_PER_BATCH = 2**12


def standard_errors(
    key: PRNGKeyArray,
    score: Score,
    point: Named,
    chains: Chains,
    information: Named,
    held: Named,
    steps: Int[Array, ""],
) -> Named:
    """Root diagonal of the inverse observed information, on the optimiser's scale.

    By Louis's identity that information is E[∇²loss] − Cov[∇loss] under the posterior. On images
    the two nearly cancel, and a sample covariance is far too noisy. But their difference is the
    derivative of E[∇loss], which chains at nearby parameters, sharing their noise, give precisely.
    """
    centre, unravel = ravel_pytree(point)
    nudges = _NUDGE * ravel_pytree(score.coordinates.unit(point, information))[0]

    def mean_gradient(shift: Array) -> Array:
        at = unravel(centre + shift)

        def step(index: Array, carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
            now = score.move(jax.random.fold_in(key, index), at, carry[0])
            return now, carry[1] + (index >= steps) * ravel_pytree(score.gradient(at, now))[0]

        return jax.lax.fori_loop(0, 2 * steps, step, (chains, jnp.zeros_like(centre)))[1] / steps

    batch = min(_VALUES_PER_BATCH // math.prod(score.model.shape), 64, centre.size + 1)
    shifts = jnp.eye(centre.size + 1, centre.size, -1) * nudges
    gradients = jax.lax.map(mean_gradient, shifts, batch_size=batch if batch > 1 else None)
    observed = (gradients[1:] - gradients[0]) * nudges  # in units of the nudges, so well scaled

    free = ~ravel_pytree(held)[0] & ~_at_kinks(score, point, unravel(gradients[0]), information)
    observed = jnp.where(free & free[:, None], (observed + observed.T) / 2, jnp.eye(centre.size))
    variances = jnp.diag(jnp.linalg.inv(observed))
    return unravel(
        jnp.where(free, jnp.where(variances > 0, nudges * jnp.sqrt(variances), jnp.inf), 0)
    )


def _at_kinks(score: Score, point: Named, gradient: Named, information: Named) -> Array:
    """Components that a non-smooth penalty pins, such as the zeros of an ℓ1 penalty."""
    ones = jax.tree.map(jnp.ones_like, point)
    _, slopes = jax.jvp(
        lambda at: score.proximal_step(at, gradient, information, 1.0)[0], (point,), (ones,)
    )
    return ravel_pytree(ones | slopes)[0] == 0
