"""A user's own linear map."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import (
    Real,
    Shape,
    as_float,
    as_shape,
    concrete,
    full_precision,
    is_complex_type,
    joined,
    squared_norm,
)
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.random import normal
from jaxsapg._core.unknown import at_starts
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Gram


class Function(Operator):
    """Any linear function that is written in JAX, as an operator: Ax = function(x).

    Args:
        function: Takes an array of `shape`. To pass it arrays that change without compiling
            again, or `Unknown`s, make it a `jax.tree_util.Partial` or an Equinox module.
        shape: The shape of x.
        norm: An upper bound on ‖A‖₂, for runs that measure no preconditioner. Default: found
            by power iteration.
        rank: The rank of A, on which log Z depends if A is in a prior. Default: measured.
        dtype: `complex` for a complex x.
    """

    function: Callable[[Array], Array]
    shape: Shape = eqx.field(static=True)
    _norm: Scalar | None
    _rank: int | None = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: int | Iterable[int],
        *,
        norm: ArrayLike | None = None,
        rank: int | None = None,
        dtype: DTypeLike = float,
    ):
        self.function = as_pytree("the operator", function)
        self.shape, self.is_complex = as_shape(shape), is_complex_type(dtype)
        self._norm = None if norm is None else as_float(norm)
        if norm is not None:
            check_positive("norm", self._norm)
        self._rank = rank
        if rank is not None:
            check_count("rank", rank)
        _check_linear(at_starts(self.function), self.shape, self.is_complex)

    @full_precision  # rounded products are not linear
    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def gram(self) -> Gram:
        return super().gram() if self._norm is None else Gram(self._norm**2, exact=False)

    def matrix_rank(self) -> Real:
        return self._rank or super().matrix_rank()


@full_precision
def _check_linear(function: Callable[[Array], Array], shape: Shape, is_complex: bool) -> None:
    draws = normal(jax.random.key(0), (2, 2, *shape) if is_complex else (2, *shape))
    a, b = joined(draws) if is_complex else draws
    combined = function(a - 2 * b)
    mismatch = squared_norm(combined - function(a) + 2 * function(b))
    excess = concrete(mismatch - 1e-4 * squared_norm(combined))
    if excess is not None and not excess <= 0:
        raise ValueError(
            "the function is not linear: f(a − 2b) differs from f(a) − 2f(b). Subtract a constant "
            "offset from the data instead of adding it here, or use `likelihoods.Nonlinear`"
        )
