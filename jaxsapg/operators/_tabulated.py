"""Exact structure for any small operator."""

from __future__ import annotations

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import Shape, has_complex, root, squared_norm
from jaxsapg._core.random import normal
from jaxsapg._core.subspaces import dense_matrix, real_vector
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.operators._base import Operator, as_operator, output_of
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._probed import Measured

_LARGEST, _CACHED = 8192, 1024


class _SingularVectors(Basis):
    rows: Float[Array, "size size"]
    shape: Shape = eqx.field(static=True)

    def analyse(self, x: Array) -> Array:
        return jnp.matmul(self.rows, x.ravel(), precision="highest").reshape(self.shape)

    def synthesise(self, coordinates: Array) -> Array:
        return self._combined(self.rows, coordinates)

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return normal(key, shape)  # as white as its transform would be

    def diagonal(self, values: Array) -> Array:
        return self._combined(self.rows**2, values)

    def _combined(self, rows: Array, weights: Array) -> Array:
        # In blocks, which XLA reads in the order of memory: twice as fast beyond the cache.
        size = len(rows)
        block = max(n for n in range(1, 65) if size % n == 0) if size > _CACHED else size
        blocks = weights.reshape(-1, block), rows.reshape(-1, block, size)
        return jnp.einsum("bk,bkn->bn", *blocks, precision="highest").sum(0).reshape(self.shape)


class _Factored(Operator):
    """U·S: from the coordinates along the right singular vectors to the outputs."""

    whole: Operator
    left: Float[Array, "outputs rank"]
    singular: Float[Array, " rank"]

    @property
    def shape(self) -> Shape:
        return self.whole.shape

    def __call__(self, x: Array) -> PyTree[Array]:
        return self.whole(x)

    def adjoint(self, y: PyTree[Array]) -> Array:
        return self.whole.adjoint(y)

    def reduced_data(self, y: Array) -> tuple[Array, Operator]:
        if jnp.iscomplexobj(y) != has_complex(output_of(self.whole)):
            return y, self
        data = real_vector(y)
        inside = jnp.matmul(data, self.left, precision="highest")
        outside = data - jnp.matmul(self.left, inside, precision="highest")
        rotated = jnp.append(inside, root(squared_norm(outside)))
        return rotated, _Stretched(self.singular, self.shape)


class _Stretched(Operator):
    """S, and one more output that is 0, to stand against the data that A cannot reach."""

    singular: Float[Array, " rank"]
    shape: Shape = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return jnp.pad(self.singular * x.ravel()[: len(self.singular)], (0, 1))


class Tabulated(Measured):
    """A small operator with an exact preconditioner: the eigenvectors of AᵀA, from one SVD.

    Preconditioned samplers then mix at any noise level. For d entries it takes about d³ operations
    once and d² at each step, so it suits up to a few thousand.

    Args:
        operator: With no unknowns, and with any `Mask` inside, not after.
    """

    _left: Float[Array, "outputs rank"]
    _singular: Float[Array, " rank"]

    def __init__(self, operator: Operator):
        if find_unknowns(operator := as_operator(operator)):
            raise ValueError("an operator with unknowns cannot be tabulated; give their values")
        real = operator.as_real()
        if (size := math.prod(real.shape)) > _LARGEST:
            raise ValueError(f"{size} entries are too many to tabulate; use `Probed`")
        matrix = dense_matrix(lambda x: real(x), real.shape)
        if len(matrix) < size:  # LAPACK is quicker on the tall transpose
            rows, singular, self._left = (part.T for part in jnp.linalg.svd(matrix.T))
        else:
            self._left, singular, rows = jnp.linalg.svd(matrix, full_matrices=False)
        # The vectors are orthogonal only to rounding, which would make longer steps unstable.
        values = jnp.pad(singular**2, (0, size - len(singular)))
        values += (100 * jnp.finfo(singular.dtype).eps * singular[0]) ** 2
        self.operator, self._singular = operator, singular
        self._gram = Gram(values.reshape(real.shape), _SingularVectors(rows, real.shape))

    def in_basis(self, basis: Basis) -> Operator:
        whole = super().in_basis(basis)
        is_own = basis.same_as(self._gram.basis)
        return _Factored(whole, self._left, self._singular) if is_own else whole
