"""Exact structure for any small operator."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import Real, Shape
from jaxsapg._core.random import normal
from jaxsapg._core.subspaces import dense_matrix
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Basis, Gram

_LARGEST = 8192


class _SingularVectors(Basis):
    rows: Float[Array, "size size"]
    shape: Shape = eqx.field(static=True)

    def analyse(self, x: Array) -> Array:
        return self._times(self.rows, x)

    def synthesise(self, coordinates: Array) -> Array:
        return self._times(self.rows.T, coordinates)

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return normal(key, shape)  # as white as its transform would be

    def diagonal(self, values: Array) -> Array:
        return self._times(self.rows.T**2, values)

    def _times(self, matrix: Array, x: Array) -> Array:
        return jnp.matmul(matrix, x.ravel(), precision="highest").reshape(self.shape)


class Tabulated(Operator):
    """The same map, with the eigenvectors of AᵀA from one SVD of its matrix.

    Preconditioned samplers then mix at any noise level. For d entries it takes about d³ operations
    once and d² at each step, so it suits up to a few thousand.

    Args:
        operator: With no unknowns, and with any `Mask` inside, not after.
    """

    operator: Operator
    _gram: Gram

    def __init__(self, operator: Operator):
        if find_unknowns(operator):
            raise ValueError("an operator with unknowns cannot be tabulated; give their values")
        if (size := math.prod(operator.shape)) > _LARGEST:
            raise ValueError(f"{size} entries are too many to tabulate; give the operator a `gram`")
        matrix = dense_matrix(lambda x: operator(x), operator.shape)
        square = jnp.pad(matrix, [(0, max(size - len(matrix), 0)), (0, 0)])
        _, singular, rows = jnp.linalg.svd(square, full_matrices=False)
        # The vectors are orthogonal only to rounding, which would make longer steps unstable.
        values = singular**2 + (100 * jnp.finfo(singular.dtype).eps * singular[0]) ** 2
        self.operator = operator
        self._gram = Gram(values.reshape(self.shape), _SingularVectors(rows, self.shape))

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def __call__(self, x: Array) -> PyTree[Array]:
        return self.operator(x)

    def adjoint(self, y: PyTree[Array]) -> Array:
        return self.operator.adjoint(y)

    def gram(self) -> Gram:
        return self._gram

    def matrix_rank(self) -> Real:
        return self.operator.matrix_rank()

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        return self.operator.rough_inverse(y)

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        return self.operator.split_mask()[0], self  # the eigenvectors are those with the mask
