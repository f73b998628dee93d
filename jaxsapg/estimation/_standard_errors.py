"""Statistical error bars on the estimates."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsapg._core.arrays import reciprocal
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
    """Root diagonal of the inverse observed information, in the parameters' own units.

    By Louis's identity that information is E[∇²loss] − Cov[∇loss] under the posterior. On images
    the two nearly cancel, and a sample covariance is far too noisy. But their difference is the
    derivative of E[∇loss], which chains at nearby parameters, sharing their noise, give precisely.
    """
    centre, unravel = ravel_pytree(point)
    nudges = _NUDGE * ravel_pytree(score.coordinates.unit(point, information))[0]

    def mean_gradient(shift: Array) -> Array:
        at = unravel(centre + shift)

        def step(index: Array, carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
            now = score.move(jax.random.fold_in(key, index), at, carry[0], jnp.zeros(()))
            return now, carry[1] + (index >= steps) * ravel_pytree(score.gradient(at, now))[0]

        return jax.lax.fori_loop(0, 2 * steps, step, (chains, jnp.zeros_like(centre)))[1] / steps

    batch = min(_VALUES_PER_BATCH // score.size, 64, centre.size + 1)
    shifts = jnp.eye(centre.size + 1, centre.size, -1) * nudges[None]
    gradients = jax.lax.map(mean_gradient, shifts, batch_size=batch if batch > 1 else None)
    observed = (gradients[1:] - gradients[:1]) * nudges[None]  # in nudges, so well scaled

    free = ~ravel_pytree(held)[0] & ~_at_kinks(score, point, unravel(gradients[0]), information)
    free &= ~_references(score, point)
    observed = jnp.where(jnp.outer(free, free), (observed + observed.T) / 2, jnp.eye(centre.size))
    moves = jax.vmap(unravel)(jnp.diag(free * nudges))
    effects = jax.vmap(lambda row: ravel_pytree(row)[0])(
        score.coordinates.decode_moves(point, moves)
    )
    sizes = jnp.max(jnp.abs(effects), 0)  # kept out of the squares, which could underflow
    effects = effects * reciprocal(sizes)[None]
    variances = jnp.sum(effects * jnp.linalg.solve(observed, effects), 0)
    errors = jnp.where(variances > 0, sizes * jnp.sqrt(variances), jnp.inf)
    return unravel(jnp.where(sizes > 0, errors, 0))


def _references(score: Score, point: Named) -> Array:
    """On a simplex only ratios count, so its largest entry is held."""
    marks = {
        name: (jnp.arange(at.size) == jnp.argmax(at))
        & (score.coordinates.unknowns[name].scale == "simplex")
        for name, at in point.items()
    }
    return ravel_pytree(marks)[0]


def _at_kinks(score: Score, point: Named, gradient: Named, information: Named) -> Array:
    """Components that a non-smooth penalty pins, such as the zeros of an ℓ1 penalty."""
    ones = jax.tree.map(jnp.ones_like, point)
    _, slopes = jax.jvp(
        lambda at: score.proximal_step(at, gradient, information, 1.0)[0], (point,), (ones,)
    )
    return ravel_pytree(ones | slopes)[0] == 0
