"""Positive semi-definite matrices that are diagonal in a cheap orthonormal basis."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxsapg._arrays import Shape, as_float
from jaxsapg._random import normal


class Basis(eqx.Module):
    """A norm-preserving change of coordinates. This one leaves the pixels as they are."""

    def analyse(self, x: Array) -> Array:
        """The coordinates of x."""
        return x

    def synthesise(self, coordinates: Array) -> Array:
        """The array with these coordinates."""
        return coordinates

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        """The coordinates of a standard normal array of this shape."""
        return normal(key, shape)

    def same_as(self, other: "Basis") -> bool:
        return is_pixels(self) and is_pixels(other)


def is_pixels(basis: Basis) -> bool:
    return type(basis) is Basis


class Gram(eqx.Module):
    """The matrix Bᵀ diag(values) B, for the orthonormal basis B: AᵀA, or a bound on a Hessian.

    Samplers use its inverse as their preconditioner and solvers as their metric.

    Attributes:
        values: The eigenvalues, broadcastable to the coordinates. A scalar suits any basis.
        basis: Pixels (the default), Fourier modes or the eigenvectors of a small matrix.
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

    def scaled(self, factor: ArrayLike) -> "Gram":
        """This matrix times a scalar."""
        return Gram(self.values * factor, self.basis, exact=self.exact)

    def bounding(self, exact: bool) -> "Gram":
        """The same matrix, marked as a mere bound unless `exact`."""
        return Gram(self.values, self.basis, exact=self.exact and exact)

    def apply(self, function: Callable[[Array], Array], coordinates: Array) -> Array:
        """function(matrix) times a vector, both given and returned as coordinates."""
        return function(self.values) * coordinates

    def __add__(self, other: "Gram") -> "Gram":
        """The sum if the two share a basis; otherwise a bound on it in the left one's basis."""
        if self.is_scalar and not other.is_scalar:
            return other + self
        if other.is_scalar or self.basis.same_as(other.basis):
            return Gram(self.values + other.values, self.basis, exact=self.exact and other.exact)
        return self + Gram(other.largest, exact=False)
