"""A weight on each entry."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxsapg._core.arrays import (
    Shape,
    abs2,
    as_number,
    as_shape,
    is_complex_type,
    lifted,
    reciprocal,
)
from jaxsapg._core.checks import check_broadcasts, check_finite
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.operators._base import DiagonalForm, Operator
from jaxsapg.operators._gram import Basis, Gram

# A start leaves alone the entries whose weight is below this share of the largest.
_FAINT = 1e-3


class Diagonal(Operator):
    """Entrywise multiplication.

    Ax = weights · x, entry by entry: a flat field, a gain or a phase mask.

    Args:
        weights: Real or complex, and broadcastable to x; or an `Unknown` with a real start.
        shape: The shape of x. Default: that of the weights.
        dtype: `complex` for a complex x.
    """

    weights: Parameter
    shape: Shape = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        weights: ArrayLike | Unknown,
        shape: int | Iterable[int] | None = None,
        *,
        dtype: DTypeLike = float,
    ):
        is_unknown = isinstance(weights, Unknown)
        self.weights = array_parameter("weights", weights) if is_unknown else as_number(weights)
        values = start_of(self.weights)
        self.shape = values.shape if shape is None else as_shape(shape)
        self.is_complex = is_complex_type(dtype)
        check_finite("weights", values)
        check_broadcasts("weights", values, self.shape)

    def __call__(self, x: Array) -> Array:
        return self._each * x

    def adjoint(self, y: Array) -> Array:
        x = jnp.conj(self._each) * y
        return x.real if jnp.iscomplexobj(self.weights) and not self.is_complex else x

    @property
    def _each(self) -> Array:
        return lifted(self.weights, len(self.shape))

    @property
    def output_shape(self) -> Shape:
        return self.shape

    def gram(self) -> Gram:
        return Gram(abs2(self._each))

    def pull_back(self, outer: Gram) -> Gram:
        if outer.is_diagonal_in(Basis()):
            return self.gram().scaled(outer.values, exact=outer.exact)
        return super().pull_back(outer)

    def diagonal_form(self) -> DiagonalForm | None:
        return None if self.is_complex or jnp.iscomplexobj(self.weights) else (self._each, Basis())

    def rough_inverse(self, y: Array) -> Array:
        power = abs2(self._each)
        return self.adjoint(y) * reciprocal(jnp.maximum(power, _FAINT**2 * jnp.max(power)))
