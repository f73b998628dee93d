"""Positive semi-definite matrices that are diagonal in a cheap orthonormal basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, as_float, lifted
from jaxsapg._core.checks import check_broadcasts
from jaxsapg._core.printing import Printed
from jaxsapg._core.random import normal

Spectral = Callable[[Array], Array]
# The relative error that rounding may cause in the inverse of a `FramedGram`.
_MOST_LEAKED = 1e-4


class Basis(Printed):
    """A norm-preserving change of coordinates. This one leaves the pixels as they are.

    For another, override `analyse` and `synthesise`. It must not depend on an unknown, since
    chains keep their coordinates while the unknowns move.
    """

    def analyse(self, x: Array) -> Array:
        """The coordinates of x."""
        return x

    def synthesise(self, coordinates: Array) -> Array:
        """The array with these coordinates."""
        return coordinates

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        """The coordinates of a standard normal array of this shape."""
        return self.analyse(normal(key, shape))

    def diagonal(self, values: Array) -> Array:
        """In pixels, the diagonal of the matrix with these eigenvalues, up to broadcasting."""
        if not is_pixels(self):
            raise ValueError("pixel variances have no closed form in this basis")
        return values

    def count(self, chosen: Array, shape: Shape) -> Array:
        """How many real dimensions of arrays of this shape the chosen coordinates stand for.

        Given numbers in place of truth values, it is their sum over those dimensions.
        """
        return jnp.sum(chosen) * (math.prod(shape) / chosen.size)

    def same_as(self, other: "Basis") -> bool:
        """Whether the two are known to be one basis, without looking at any array's values."""
        (own, layout), (others, other_layout) = jax.tree.flatten(self), jax.tree.flatten(other)
        layouts: Any = layout, other_layout
        return layouts[0] == layouts[1] and all(a is b for a, b in zip(own, others, strict=True))


def is_pixels(basis: Basis) -> bool:
    return type(basis) is Basis


class Gram(Printed):
    """A symmetric matrix that is diagonal in a known basis, for preconditioning.

    The matrix Bᵀ diag(values) B, for the orthonormal basis B: AᵀA, or a bound on a Hessian.
    Samplers use its inverse as their preconditioner and solvers as their metric.

    Attributes:
        values: The eigenvalues, broadcastable to the coordinates. A scalar suits any basis.
        basis: Pixels (the default), Fourier modes, wavelets or the eigenvectors of a small matrix.
        exact: False if this is only an upper bound on the matrix it stands for.
    """

    values: Float[Array, "..."]
    basis: Basis
    exact: bool = eqx.field(static=True)

    def __init__(self, values: ArrayLike, basis: Basis | None = None, *, exact: bool = True):
        self.values = as_float(values)
        self.basis = basis or Basis()
        self.exact = exact

    @property
    def is_scalar(self) -> bool:
        """Whether this is a multiple of the identity."""
        return self.values.ndim == 0

    @property
    def largest(self) -> Scalar:
        """The largest eigenvalue."""
        return jnp.max(self.values)

    def rank(self, shape: Shape) -> Array | None:
        """On arrays of this shape, the number of eigenvalues above rounding; None of a bound."""
        rounding = (4 * jnp.finfo(self.values.dtype).eps) ** 2 * self.largest
        return self.basis.count(self.values > rounding, shape) if self.exact else None

    def scaled(self, factor: ArrayLike, *, exact: bool = True) -> "Gram":
        """Times a scalar, or one for each eigenvalue. Unless `exact`, the result is a bound."""
        values, factor = _aligned(self.values, factor)
        return Gram(values * factor, self.basis, exact=self.exact and exact)

    def apply(self, function: Spectral, coordinates: Array) -> Array:
        """function(matrix) times a vector, both given and returned as coordinates."""
        cure = "A Fourier basis has the half spectrum of rfftn."
        check_broadcasts("a Gram's values", self.values, coordinates.shape, cure)
        return lifted(function(self.values), coordinates.ndim) * coordinates

    def trace(self, function: Spectral, shape: Shape) -> Scalar:
        """That of function(matrix), on arrays of this shape."""
        return self.basis.count(function(self.values), shape)

    def __add__(self, other: "Gram") -> "Gram":
        """The sum if the two share a basis; otherwise a bound on it in the left one's basis."""
        if self.is_scalar and not other.is_scalar:
            return other + self
        if other.is_scalar or other.is_diagonal_in(self.basis):
            values, others = _aligned(self.values, other.values)
            return Gram(values + others, self.basis, exact=self.exact and other.exact)
        return self + Gram(other.largest, exact=False)

    def is_diagonal_in(self, basis: Basis) -> bool:
        """Whether `values` are the eigenvalues in that basis too."""
        return self.is_scalar or self.basis.same_as(basis)

    def times(self, x: Array, function: Spectral = lambda values: values) -> Array:
        """function(matrix) times x, in pixels."""
        return self.basis.synthesise(self.apply(function, self.basis.analyse(x)))


def _aligned(first: Any, second: Any) -> tuple[Array, Array]:
    ndim = max(jnp.ndim(first), jnp.ndim(second))
    return lifted(first, ndim), lifted(second, ndim)


class FramedGram(Gram):
    """values·I + Fᵀ·inner·F, for a wide F with orthonormal rows: a tight frame's synthesis."""

    inner: Gram
    frame: Any

    def __init__(self, rest: ArrayLike, inner: Gram, frame: Any):
        super().__init__(rest, exact=inner.exact)
        self.inner, self.frame = inner, frame

    @property
    def is_scalar(self) -> bool:
        return False

    @property
    def largest(self) -> Scalar:
        return self.values + self.inner.largest

    def rank(self, shape: Shape) -> Array | None:
        inside = self.inner.rank(self.frame.output_shape)
        return None if inside is None else jnp.where(self.values > 0, math.prod(shape), inside)

    def scaled(self, factor: ArrayLike, *, exact: bool = True) -> Gram:
        return FramedGram(self.values * factor, self.inner.scaled(factor, exact=exact), self.frame)

    def apply(self, function: Spectral, coordinates: Array) -> Array:
        outside, within = function(self.values), self.frame(coordinates)

        def directly() -> Array:
            change = self.inner.times(within, lambda v: function(v + self.values) - outside)
            return outside * coordinates + self.frame.adjoint(change)

        def projecting_twice() -> Array:
            # Rounding leaves some of `rest` in the frame, where an inverse may be 10⁹ times less.
            rest = coordinates - self.frame.adjoint(within)
            inside = self.inner.times(within, lambda v: function(v + self.values))
            return outside * rest + self.frame.adjoint(inside - outside * self.frame(rest))

        is_mild = jnp.finfo(self.values.dtype).eps * self.largest < _MOST_LEAKED * self.values
        return jax.lax.cond(is_mild, directly, projecting_twice)

    def trace(self, function: Spectral, shape: Shape) -> Scalar:
        outside, within = function(self.values), self.frame.output_shape
        change = self.inner.trace(lambda v: function(v + self.values) - outside, within)
        return math.prod(shape) * outside + change

    def __add__(self, other: Gram) -> Gram:
        inner = self.inner.scaled(1, exact=other.exact and other.is_scalar)
        return FramedGram(self.values + other.largest, inner, self.frame)

    def is_diagonal_in(self, basis: Basis) -> bool:
        return False
