"""The curvature of −log p(x, y) in each unknown: the natural unit of its gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from jaxsapg._core.arrays import length, lifted
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._score import Chains, Score

# Each number costs a product with the Hessian at every step.
_MOST_COUPLED = 32


class Information(eqx.Module):
    """Closed forms where a parameter's owner gave one; otherwise a running power iteration.

    Attributes:
        values: The curvature for each unknown. For an array, that of its stiffest direction.
        directions: That direction, for each unknown without a closed form.
    """

    values: Named
    directions: Named

    @staticmethod
    def start(score: Score, chains: Chains) -> "Information":
        point, values, directions = score.coordinates.start(), {}, {}
        for name, unknown in score.coordinates.unknowns.items():
            closed_form = unknown.information if unknown.scale == "log" else None
            values[name] = jnp.zeros_like(point[name]) + lifted(
                0 if closed_form is None else closed_form, point[name].ndim
            )
            if closed_form is None:
                directions[name] = _first_direction(point[name], unknown.scale)
        start = Information(values, directions)
        if not directions:
            return start
        return jax.lax.fori_loop(0, 10, lambda _, now: now.refreshed(score, point, chains), start)

    def refreshed(self, score: Score, point: Named, chains: Chains) -> "Information":
        values, directions = dict(self.values), {}
        for name, direction in self.directions.items():

            def along_one(at: Array, name: str = name) -> Scalar:
                return score.loss({**point, name: at}, chains, for_curvature=True)

            _, product = jax.jvp(jax.grad(along_one), (point[name],), (direction,))
            size = length(product)
            # Rise at once, which keeps the update stable; fall slowly, which averages the noise.
            values[name] = jnp.maximum(size, (values[name] + size) / 2)
            directions[name] = jnp.where(size > 0, product / size, direction)
        return Information(values, directions)


def _first_direction(point: Array, scale: str) -> Array:
    if scale != "simplex":
        return jnp.full_like(point, point.size**-0.5)
    # Moving all logarithms alike changes nothing.
    return (jnp.arange(point.size) == jnp.argmax(point)).reshape(point.shape).astype(point.dtype)


def newton_hessian(
    score: Score, point: Named, chains: Chains, gradient: Named, information: Named
) -> Float[Array, "numbers numbers"] | None:
    """Of −log p(y), where that is exact. Numbers that rest on a bound are cut off from the rest."""
    flat, unravel = ravel_pytree(point)
    if not score.is_exact or flat.size > _MOST_COUPLED:
        return None
    lower, upper, slope, diagonal = (
        ravel_pytree(part)[0] for part in (*score.coordinates.bounds(), gradient, information)
    )
    is_free = ~((flat <= lower) & (slope >= 0)) & ~((flat >= upper) & (slope <= 0))
    hessian = jax.hessian(lambda at: score.loss(unravel(at), chains, for_curvature=True))(flat)
    return jnp.where(jnp.outer(is_free, is_free), hessian, jnp.diag(diagonal))
