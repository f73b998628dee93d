"""Sparse matrices."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsapg._core.arrays import Shape, as_float, as_shape
from jaxsapg._core.checks import check_finite
from jaxsapg.operators._base import Operator


class Sparse(Operator):
    """A sparse matrix: Ax = (matrix @ x.ravel()).reshape(output_shape).

    Args:
        matrix: Real; any of `scipy.sparse`, or a `BCOO` or `BCSR` of `jax.experimental.sparse`.
        shape: The shape of x. Default: a vector.
        output_shape: The shape of Ax. Default: a vector.
    """

    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    shape: Shape = eqx.field(static=True)
    _output_shape: Shape = eqx.field(static=True)

    def __init__(
        self,
        matrix: Any,
        shape: int | Iterable[int] | None = None,
        output_shape: int | Iterable[int] | None = None,
    ):
        values, self.rows, self.columns = _entries(matrix)
        self.values = as_float(values, "the matrix")
        check_finite("the matrix", self.values)
        self.shape = as_shape(matrix.shape[1] if shape is None else shape)
        self._output_shape = as_shape(matrix.shape[0] if output_shape is None else output_shape)
        if (math.prod(self._output_shape), math.prod(self.shape)) != tuple(matrix.shape):
            raise ValueError(
                f"a matrix of shape {matrix.shape} cannot map {self.shape} to "
                f"{self._output_shape}; it needs a row for each output and a column for each entry"
            )

    @staticmethod
    def _stands_for(value: object) -> bool:
        return hasattr(value, "tocoo") or hasattr(value, "nse")

    @property
    def output_shape(self) -> Shape:
        return self._output_shape

    def __call__(self, x: Array) -> Array:
        return self._moved(x, self.columns, self.rows, self._output_shape)

    def adjoint(self, y: Array) -> Array:
        return self._moved(y, self.rows, self.columns, self.shape)

    def _moved(self, source: Array, origins: Array, targets: Array, shape: Shape) -> Array:
        # JAX pads its sparse matrices with indices that are out of range.
        terms = self.values * source.ravel().at[origins].get(mode="fill", fill_value=0)
        sums = jnp.zeros(math.prod(shape), terms.dtype).at[targets].add(terms, mode="drop")
        return sums.reshape(shape)


def _entries(matrix: Any) -> tuple[Any, Array, Array]:
    from jax.experimental import sparse
    from scipy.sparse import issparse

    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, sparse.BCOO) and matrix.ndim == 2:
        flat = matrix.update_layout(n_batch=0, n_dense=0)
        return flat.data, flat.indices[:, 0], flat.indices[:, 1]
    if issparse(matrix) and matrix.ndim == 2:
        listed = matrix.tocoo()
        return listed.data, jnp.asarray(listed.row), jnp.asarray(listed.col)
    raise TypeError(
        f"Sparse takes a SciPy or JAX sparse matrix with two axes, not this "
        f"{type(matrix).__name__}; for a dense one, use `Matrix`"
    )
