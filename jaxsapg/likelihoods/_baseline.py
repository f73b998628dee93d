"""A smooth baseline, given by its values at evenly spaced knots."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import Shape


def knots_for(spacing: float | Iterable[float], shape: Shape) -> Shape:
    """Along each axis, the fewest that are at most `spacing` samples apart."""
    lengths = np.array(tuple(spacing) if isinstance(spacing, Iterable) else spacing, float)
    if lengths.shape not in ((), (len(shape),)) or not np.all(lengths >= 1):
        raise ValueError(
            f"knot_spacing is in samples: one number of at least 1, or {len(shape)}; not {spacing}"
        )
    pairs = zip(shape, np.broadcast_to(lengths, len(shape)), strict=True)
    return tuple(math.ceil((n - 1) / length) + 1 for n, length in pairs)


def through_knots(values: Array, shape: Shape) -> Array:
    """The natural cubic spline, whose first and last knots are at the ends of each axis."""
    from scipy.interpolate import CubicSpline

    for axis, (count, n) in enumerate(zip(values.shape, shape, strict=True)):
        if 1 < count < n:
            spline = CubicSpline(np.linspace(0, n - 1, count), np.eye(count), bc_type="natural")
            weights = jnp.asarray(spline(np.arange(n)), float)
            values = jnp.tensordot(weights, values, (1, axis), precision="highest")
            values = jnp.moveaxis(values, 0, axis)
    return values
