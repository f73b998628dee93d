"""Measurements of some Fourier coefficients, as in MRI, tomography and interferometry."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool

from jaxsapg._core.arrays import Shape, as_shape, is_complex_type
from jaxsapg._core.checks import check_count
from jaxsapg.operators._base import Operator
from jaxsapg.operators._fourier_basis import ComplexFourier, Fourier
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._isometries import Isometry


class _Transform(Isometry):
    shape: Shape = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Array) -> Array:
        return jnp.fft.fftn(x, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        x = jnp.fft.ifftn(y, norm="ortho")
        return x if self.is_complex else x.real

    def pull_back(self, outer: Gram) -> Gram:
        if outer.is_scalar or not outer.is_diagonal_in(Basis()):
            return super().pull_back(outer)
        basis = Fourier(self.shape, tuple(range(len(self.shape))))
        if self.is_complex:
            return Gram(outer.values, ComplexFourier(basis), exact=outer.exact)
        return Gram(basis.stored_half(outer.values), basis, exact=outer.exact)


class FourierSampling(Operator):
    """Fourier coefficients on a subset of the grid, as in single-coil MRI.

    Ax = `fftn(x, norm="ortho")` where `observed` is True and 0 elsewhere.

    Args:
        observed: With the shape of x and 1 to 3 axes, in NumPy's order: frequency 0 at index 0.
        dtype: `complex` for a complex x.
    """

    observed: Bool[Array, "..."]
    shape: Shape = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    def __init__(self, observed: ArrayLike, *, dtype: DTypeLike = float):
        self.observed = jnp.asarray(observed).astype(bool)
        self.shape, self.is_complex = self.observed.shape, is_complex_type(dtype)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"the mask must have 1 to 3 axes, not shape {self.shape}")

    @property
    def _transform(self) -> Operator:
        return _Transform(self.shape, self.is_complex)

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.observed, self._transform(x), 0)

    def adjoint(self, y: Array) -> Array:
        return self._transform.adjoint(jnp.where(self.observed, y, 0))

    def gram(self) -> Gram:
        return self._transform.pull_back(Gram(self.observed))

    def split_mask(self) -> tuple[Bool[Array, "..."], Operator]:
        return self.observed, self._transform


def radial_mask(shape: Iterable[int], lines: int) -> Bool[np.ndarray, "rows columns"]:
    """For `FourierSampling`: the frequencies on `lines` evenly turned lines through the origin."""
    check_count("lines", lines)
    rows, columns = as_shape(shape)
    angles = np.pi * np.arange(lines)[:, None] / lines
    # One frequency for each step along whichever axis the line is closer to.
    travel = np.linspace(-0.5, 0.5, max(rows, columns) // 2 * 2 + 1)
    travel = travel / np.maximum(np.abs(np.sin(angles)), np.abs(np.cos(angles)))
    mask = np.zeros((rows, columns), bool)
    down, across = travel * np.sin(angles) * rows, travel * np.cos(angles) * columns
    mask[np.rint(down).astype(int) % rows, np.rint(across).astype(int) % columns] = True
    return mask
