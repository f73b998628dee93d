"""A fixed number of conjugate gradients, for solves that continue in the next sweep."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import reciprocal

# The weights and the kernel change after each solve, so more would be wasted.
_STEPS = 4


def improvement(
    times: Callable[[Array], Array],
    residual: Array,
    preconditioner: Array,
    inner: Callable[[Array, Array], Scalar],
) -> Array:
    """Roughly the x for which times(x) = residual."""

    def step(_: int, state: tuple) -> tuple:
        x, left, direction, size = state
        bent = times(direction)
        length = size * reciprocal(inner(direction, bent))
        left = left - length * bent
        new = inner(left, preconditioner * left)
        turned = preconditioner * left + new * reciprocal(size) * direction
        return x + length * direction, left, turned, new

    first = preconditioner * residual
    start = (jnp.zeros_like(residual), residual, first, inner(residual, first))
    return jax.lax.fori_loop(0, _STEPS, step, start)[0]
