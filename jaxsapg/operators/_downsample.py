"""Decimation."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, as_axes, as_shape
from jaxsapg._core.checks import check_count
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Gram


class Downsample(Operator):
    """Subsampling.

    Ax = x[::factor] along some axes. For super-resolution, put it after a `Convolution`.

    Args:
        shape: The shape of x.
        factor: One pixel in this many is kept along each axis, starting with the first.
        axes: Default: all.
    """

    shape: Shape = eqx.field(static=True)
    factor: int = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(
        self, shape: int | Iterable[int], factor: int, *, axes: Iterable[int] | None = None
    ):
        check_count("factor", factor)
        self.shape, self.factor = as_shape(shape), factor
        self.axes = as_axes(axes, len(self.shape))

    def __call__(self, x: Array) -> Array:
        return x[
            tuple(slice(None, None, self.factor if i in self.axes else 1) for i in range(x.ndim))
        ]

    def gram(self) -> Gram:
        return Gram(self.adjoint(jnp.ones(self.output_shape)))

    def rough_inverse(self, y: Array) -> Array:
        for axis in self.axes:
            y = jnp.repeat(y, self.factor, axis)
        return y[tuple(slice(n) for n in self.shape)]
