"""The precision of a picture's gradient in each cell, from its size and its direction nearby."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg.blind._differences import Differences

# In pixels, over which an edge's direction is read.
_WIDTH = 1.3
# An edge varies at most (1 + 0.9) / (1 − 0.9) = 19 times as much across as along.
_ANISOTROPY = 0.9


def oriented_precision(data: Differences, moments: Array, least: float) -> Array:
    """The entries 00, 11 and 01 of a matrix W with E[uᵀWu] = 1, from those of E[uuᵀ].

    With one weight for all directions, the kernel would take up the smoothness along an edge.
    """
    a, b, c = moments[0] + least, moments[1] + least, moments[2]
    trace, skew, shear = data.smoothed(jnp.stack([a + b, a - b, 2 * c]), _WIDTH)
    # Rounding in the transform can exceed the variance of a flat part.
    trace = jnp.maximum(trace, jnp.hypot(skew, shear)) + 1e-12
    skew, shear = _ANISOTROPY * skew / trace, _ANISOTROPY * shear / trace
    size = 1 / jnp.maximum((1 - skew) * a + (1 + skew) * b - 2 * shear * c, least / 10)
    return jax.lax.optimization_barrier(size[None] * jnp.stack([1 - skew, 1 + skew, -shear]))
