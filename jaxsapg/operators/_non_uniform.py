"""Fourier samples off the grid, as in radial MRI and interferometry.

`nufftax` is plain JAX. The wheels of `jax-finufft` 1.3 fail under `vmap` with JAX 0.10.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import Shape, as_float, as_shape, concrete, is_complex_type
from jaxsapg._core.checks import check_finite, check_probability
from jaxsapg._core.extras import imported
from jaxsapg.operators._base import Operator


def _transform(ndim: int, kind: int) -> Callable[..., Array]:
    nufftax = imported("nufftax", "NonUniformFourier", "nufft")
    return getattr(nufftax, f"nufft{ndim}d{kind}")


class NonUniformFourier(Operator):
    """Fourier coefficients off the grid, as in radial MRI and interferometry.

    (Ax)[k] = Σⱼ x[j]·exp(−2πi·frequencies[k]·(j − n // 2)) / √size, through `nufftax`.

    Args:
        frequencies: In cycles per pixel, within ±0.5, with one entry for each axis of x along the
            last axis. The other axes are those of the output.
        shape: The shape of x, with 1 to 3 axes.
        dtype: `complex` for a complex x.
        accuracy: The relative error that the transform may make.
    """

    frequencies: Float[Array, "... axes"]
    shape: Shape = eqx.field(static=True)
    accuracy: float = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        frequencies: ArrayLike,
        shape: int | Iterable[int],
        *,
        dtype: DTypeLike = float,
        accuracy: float = 1e-5,
    ):
        _transform(1, 1)
        self.frequencies, self.shape = as_float(frequencies, "frequencies"), as_shape(shape)
        self.accuracy, self.is_complex = accuracy, is_complex_type(dtype)
        check_probability("accuracy", accuracy)
        given = self.frequencies.shape
        if not 1 <= len(self.shape) <= 3 or len(given) < 2 or given[-1] != len(self.shape):
            raise ValueError(
                f"frequencies of shape {given} do not suit an x of shape {self.shape}; it needs 1 "
                "to 3 axes, and they need the shape (samples, axes of x)"
            )
        check_finite("frequencies", self.frequencies)
        if (known := concrete(self.frequencies)) is not None and np.abs(known).max() > 0.5 + 1e-6:
            raise ValueError(
                f"frequencies reach {np.abs(known).max():.4g}, but are in cycles per pixel, within "
                "±0.5; divide radians by 2π, or cycles per image by its length"
            )

    @property
    def output_shape(self) -> Shape:
        return self.frequencies.shape[:-1]

    def __call__(self, x: Array) -> Array:
        grid = x.astype(complex).reshape(self._grid)
        samples = _transform(grid.ndim, 2)(*self._points, grid, eps=self.accuracy)
        return samples.reshape(self.output_shape) / math.sqrt(x.size)

    def adjoint(self, y: Array) -> Array:
        samples, modes = y.astype(complex).ravel(), self._grid[::-1]
        grid = _transform(len(modes), 1)(*self._points, samples, modes, eps=self.accuracy)
        x = grid.reshape(self.shape) / math.sqrt(grid.size)
        return x if self.is_complex else x.real

    @property
    def _grid(self) -> Shape:
        # The library's transform of a line fails under strict rank promotion.
        return self.shape if len(self.shape) > 1 else (1, *self.shape)

    @property
    def _points(self) -> Float[Array, "axes samples"]:
        """In radians, with the last axis first."""
        points = 2 * jnp.pi * self.frequencies.reshape(-1, len(self.shape)).T[::-1]
        return jnp.pad(points, [(0, len(self._grid) - len(points)), (0, 0)])
