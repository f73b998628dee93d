"""Dense matrices."""

from __future__ import annotations

import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsapg._core.arrays import Real, Shape, along, as_axes, as_shape, reciprocal
from jaxsapg._core.checks import check_finite
from jaxsapg._core.random import normal
from jaxsapg._core.subspaces import LARGEST_DENSE, dense_rank
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Basis, FramedGram, Gram

# Beyond this many rows and columns a change of basis costs more per step than it saves.
_LARGEST_EIGENBASIS = 1024


def _multiply(matrix: Array, x: Array, axis: int) -> Array:
    # Accelerators round matrix products to half precision unless told otherwise.
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision="highest"), 0, axis)


class _Eigenvectors(Basis):
    vectors: Float[Array, "n n"]
    axis: int = eqx.field(static=True)

    def analyse(self, x: Array) -> Array:
        return _multiply(self.vectors.T, x, self.axis)

    def synthesise(self, coordinates: Array) -> Array:
        return _multiply(self.vectors, coordinates, self.axis)

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return normal(key, shape)  # as white as its transform would be

    def diagonal(self, values: Array) -> Array:
        return _multiply(self.vectors**2, values, self.axis)


class Matrix(Operator):
    """A dense matrix: Ax = matrix · x, along one axis of x.

    With a library of spectra as the matrix and abundance maps as x, this is spectral mixing.
    Samplers and solvers work in the eigenbasis of AᵀA, so its conditioning does not slow them.

    Args:
        matrix: Real, of shape (outputs, inputs); or an `Unknown` with such a start.
        shape: The shape of x. Default: a vector.
        axis: The axis of x that the matrix acts on.
    """

    matrix: Parameter
    shape: Shape = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    _has_eigenbasis: bool = eqx.field(static=True)

    def __init__(
        self, matrix: ArrayLike | Unknown, shape: Iterable[int] | None = None, *, axis: int = 0
    ):
        self.matrix = array_parameter("the matrix", matrix)
        values = start_of(self.matrix)
        if values.ndim != 2 or values.size == 0:
            raise ValueError(f"the matrix must have rows and columns, not shape {values.shape}")
        check_finite("the matrix", values)
        self.shape = values.shape[1:] if shape is None else as_shape(shape)
        (self.axis,) = as_axes(axis, len(self.shape))
        if self.shape[self.axis] != values.shape[1]:
            raise ValueError(
                f"the matrix has {values.shape[1]} columns but axis {axis} of shape "
                f"{self.shape} has length {self.shape[self.axis]}; transpose it or change `axis`"
            )
        # An unknown matrix would turn its eigenvectors under a chain that lives in them.
        self._has_eigenbasis = values is self.matrix and min(values.shape) <= _LARGEST_EIGENBASIS

    @staticmethod
    def _stands_for(value: object) -> bool:
        values = start_of(value)
        return isinstance(values, np.ndarray | Array | list) and np.ndim(values) == 2

    def __call__(self, x: Array) -> Array:
        return _multiply(self.matrix, x, self.axis)

    def adjoint(self, y: Array) -> Array:
        return _multiply(self.matrix.T, y, self.axis)

    def gram(self) -> Gram:
        rows, columns = self.matrix.shape
        if not self._has_eigenbasis:
            return super().gram()
        _, singular, vectors = jnp.linalg.svd(self.matrix, full_matrices=False)
        values = along(self.axis, len(self.shape), singular**2)
        if rows < columns:
            return FramedGram(0.0, Gram(values), Matrix(vectors, self.shape, axis=self.axis))
        return Gram(values, _Eigenvectors(vectors.T, self.axis))

    def matrix_rank(self) -> Real:
        if min(self.matrix.shape) > LARGEST_DENSE:
            return super().matrix_rank()
        return dense_rank(self.matrix) * (math.prod(self.shape) // self.shape[self.axis])

    def rough_inverse(self, y: Array) -> Array:
        gram = self.gram()
        if not gram.exact:
            return super().rough_inverse(y)
        ridge = gram + Gram(1e-5 * gram.largest)
        return ridge.times(self.adjoint(y), reciprocal)
