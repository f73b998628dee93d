"""The curvature of −log p(x, y) in each unknown: the natural unit of its gradient."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import lifted, squared_norm
from jaxsapg.estimation._coordinates import Coordinates, Named


class Information(eqx.Module):
    """Closed forms where a parameter's owner gave one; otherwise a running power iteration.

    Attributes:
        values: The curvature for each unknown. For an array, that of its stiffest direction.
        directions: That direction, for each unknown without a closed form.
    """

    values: Named
    directions: Named

    @staticmethod
    def start(coordinates: Coordinates, loss: Callable[[Named], Scalar]) -> "Information":
        point, values, directions = coordinates.start(), {}, {}
        for name, unknown in coordinates.unknowns.items():
            closed_form = unknown.information if unknown.scale == "log" else None
            values[name] = jnp.zeros_like(point[name]) + lifted(
                0 if closed_form is None else closed_form, point[name].ndim
            )
            if closed_form is None:
                directions[name] = jnp.full_like(point[name], point[name].size ** -0.5)
        start = Information(values, directions)
        if not directions:
            return start
        return jax.lax.fori_loop(0, 10, lambda _, now: now.refreshed(loss, point), start)

    def refreshed(self, loss: Callable[[Named], Scalar], point: Named) -> "Information":
        values, directions = dict(self.values), {}
        for name, direction in self.directions.items():

            def along_one(at: Array, name: str = name) -> Scalar:
                return loss({**point, name: at})

            _, product = jax.jvp(jax.grad(along_one), (point[name],), (direction,))
            size = jnp.sqrt(squared_norm(product))
            # Rise at once, which keeps the update stable; fall slowly, which averages the noise.
            values[name] = jnp.maximum(size, (values[name] + size) / 2)
            directions[name] = jnp.where(size > 0, product / size, direction)
        return Information(values, directions)
