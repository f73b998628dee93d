"""A preconditioner for any operator, fitted to its response to random probes."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, Scalar

from jaxsapg._core.arrays import Real, Shape, held, reciprocal
from jaxsapg._core.eigenvalues import largest_eigenvalue
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.operators._base import Operator, as_operator
from jaxsapg.operators._fourier_basis import ComplexFourier, Fourier
from jaxsapg.operators._gram import Basis, Gram, Spectral
from jaxsapg.operators._wrapper import Wrapper

_PROBES = 12
# Below this share of the largest, an eigenvalue is rounding error in single precision.
_FLOOR = 1e-8
# Lanczos's method approaches the largest eigenvalue from below.
_MARGIN = 1.05


def _normal_product(operator: Operator, basis: Basis, coordinates: Array) -> Array:
    real = held(operator).as_real()
    return basis.analyse(real.adjoint(real(basis.synthesise(coordinates))))


def raised_to_bound(guess: Gram, operator: Operator) -> Gram:
    """The multiple of a positive-definite guess that just bounds AᵀA."""

    def whitened(coordinates: Array) -> Array:
        def scale(values: Array) -> Array:
            return jnp.sqrt(reciprocal(values))

        product = _normal_product(operator, guess.basis, guess.apply(scale, coordinates))
        return guess.apply(scale, product)

    start = guess.basis.white_noise(jax.random.key(1), operator.as_real().shape)
    return guess.scaled(_MARGIN * largest_eigenvalue(whitened, start), exact=False)


def _fitted_bound(operator: Operator, basis: Basis) -> Gram:
    """From the lengths of the rows of AᵀA in the basis, seen through coordinates of size 1.

    That is free of noise where AᵀA is diagonal. Elsewhere it lies above the diagonal, as a
    bound must.
    """

    def probe(key: Array) -> Array:
        noise = basis.white_noise(key, operator.as_real().shape)
        return jnp.abs(_normal_product(operator, basis, noise * reciprocal(jnp.abs(noise))))

    keys = jax.random.split(jax.random.key(0), _PROBES)
    blank = jnp.zeros(jax.eval_shape(probe, keys[0]).shape)
    lengths, _ = jax.lax.scan(lambda now, key: (jnp.hypot(now, probe(key)), None), blank, keys)
    return raised_to_bound(Gram(jnp.maximum(lengths, _FLOOR * jnp.max(lengths)), basis), operator)


class _Either(Gram):
    """Two bounds on one matrix, of which that with the smaller determinant acts, in pixels.

    Which is tighter depends on the prior that is added, and under `jit` cannot decide a basis.
    """

    first: Gram
    second: Gram

    def __init__(self, first: Gram, second: Gram):
        self.first, self.second = first, second
        # For scales that are taken from a curvature: the inverse of a typical variance.
        one, other = (jnp.mean(reciprocal(gram.values)) for gram in (first, second))
        super().__init__(reciprocal(jnp.where(self._is_first, one, other)), exact=False)

    @property
    def _is_first(self) -> Bool[Array, ""]:
        first, second = (jnp.mean(jnp.log(gram.values)) for gram in (self.first, self.second))
        return first < second

    @property
    def is_scalar(self) -> bool:
        return False

    @property
    def largest(self) -> Scalar:
        return jnp.minimum(self.first.largest, self.second.largest)

    def scaled(self, factor: ArrayLike, *, exact: bool = True) -> Gram:
        return _Either(self.first.scaled(factor), self.second.scaled(factor))

    def apply(self, function: Spectral, coordinates: Array) -> Array:
        return jax.lax.cond(
            self._is_first,
            lambda: self.first.times(coordinates, function),
            lambda: self.second.times(coordinates, function),
        )

    def trace(self, function: Spectral, shape: Shape) -> Scalar:
        first, second = (gram.trace(function, shape) for gram in (self.first, self.second))
        return jnp.where(self._is_first, first, second)

    def __add__(self, other: Gram) -> Gram:
        first, second = (
            (other.first, other.second) if isinstance(other, _Either) else (other, other)
        )
        return _Either(self.first + first, self.second + second)

    __radd__ = __add__

    def is_diagonal_in(self, basis: Basis) -> bool:
        return False


class Measured(Wrapper):
    """The same map, with a `gram` that was found once."""

    operator: Operator
    _gram: Gram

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
        return self.operator.split_mask()[0], self  # what was measured includes the mask


class Probed(Measured):
    """An operator with a preconditioner: a bound on AᵀA, fitted to up to 56 products with it.

    One bound is diagonal in pixels and one in Fourier space, and the tighter acts once the prior is
    added. An operator whose own `gram` is exact, or is a bound in a basis that suits, keeps that.

    Args:
        operator: With no unknowns, and with any `Mask` inside, not after.
        basis: In place of Fourier space over the last three axes: that of the prior's curvature.
    """

    def __init__(self, operator: Operator, basis: Basis | None = None):
        if find_unknowns(operator := as_operator(operator)):
            raise ValueError("an operator with unknowns cannot be probed; give their values")
        self.operator, own = operator, held(operator).gram()
        if self.keeps(own, basis):
            self._gram = own
            return
        if basis is None:
            half = Fourier(operator.shape, range(len(operator.shape))[-3:])
            basis = ComplexFourier(half) if operator.is_complex else half
        is_informative = own.is_diagonal_in(Basis()) and not own.is_scalar
        in_pixels = own if is_informative else _fitted_bound(operator, Basis())
        self._gram = _Either(in_pixels, _fitted_bound(operator, basis))

    @staticmethod
    def keeps(gram: Gram, basis: Basis | None) -> bool:
        """Whether an operator with this `gram` is spared the probes."""
        suits = basis is None or gram.is_diagonal_in(basis)
        return gram.exact or (suits and not gram.is_diagonal_in(Basis()))

    def in_basis(self, basis: Basis) -> Operator:
        return self.operator.in_basis(basis)
