"""What the length of a Langevin step does to the score, measured from the chain itself."""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Real, Shape, held, inner, squared_norm
from jaxsapg.operators import Gram


def step_correction(
    curvature: Gram, velocity: Array, pushed: Array, kept: Real, shape: Shape
) -> Scalar:
    """A function of the typical curvature Q, whose gradient is added to that of the energy.

    Under the posterior E[x·∇U] is 1 in each direction. A chain that pushes its velocity v to p,
    and then keeps a share k of it, exceeds that by exactly (1 + k)²·(E p² − 1)/4. The score takes
    the excess of each direction with the weight ∂ log √Q, so that is taken away again. The
    second term has mean 0, since E v² − 1 = k²·(E p² − 1), and cancels much of the score's noise.
    """

    def half_log(values: Array) -> Array:
        return jnp.log(jnp.where(values > 0, values, 1)) / 2

    def excess(vector: Array) -> Scalar:
        if curvature.is_scalar:  # its derivative then needs no further pass
            seen = half_log(curvature.values) * squared_norm(vector)
        else:
            seen = inner(vector, curvature.apply(half_log, vector))
        return seen - curvature.trace(half_log, shape)

    velocity, pushed, kept = held((velocity, pushed, kept))
    has_moved, share = squared_norm(velocity) > 0, (1 + kept) ** 2 / 4  # a chain starts at rest
    # Without this choice XLA on CPU forms `pushed` within the sum, which is five times slower.
    pushed = jnp.where(has_moved, pushed, 0)
    value = (share - (1 - share) * kept**2) * excess(pushed) + (1 - share) * excess(velocity)
    return jnp.where(has_moved, -value, 0)
