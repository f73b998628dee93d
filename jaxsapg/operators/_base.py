"""The linear operator interface."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, Scalar

from jaxsapg._core.arrays import (
    Real,
    Shape,
    as_number,
    held,
    length,
    reciprocal,
)
from jaxsapg._core.printing import call_text
from jaxsapg._core.random import normal
from jaxsapg._core.shaped import Shaped
from jaxsapg._core.subspaces import measured_rank
from jaxsapg._core.unknown import Unknown, at_starts
from jaxsapg.operators._gram import Basis, Gram, is_pixels

_POWER_ITERATIONS = 50
# Power iteration approaches the largest eigenvalue from below, and step sizes need a bound.
_POWER_MARGIN = 1.05
DiagonalForm = tuple[Array, Basis]


class Operator(Shaped):
    """A real-linear map A from arrays of one `shape`.

    `A @ B` composes, `A.T` transposes, and `A + B`, `A - B` and `c * A` are operators too; c may be
    an `Unknown`. A subclass needs `shape` and `__call__`. The adjoint then comes from
    `jax.linear_transpose`, and a preconditioner from probes. A `gram` of its own saves those.
    """

    __array_ufunc__: ClassVar[None] = None  # so that NumPy leaves `c * A` to this class

    @property
    def is_complex(self) -> bool:
        """Whether x is complex. Its `gram` and its rank are then those of `as_real`."""
        return False

    @abc.abstractmethod
    def __call__(self, x: Array) -> PyTree[Array]:
        """Ax."""

    def adjoint(self, y: PyTree[Array]) -> Array:
        """Aᵀy, for the real inner product Re Σ conj(u)·v."""
        transpose = jax.linear_transpose(lambda x: self(x), _input_of(self))
        return jnp.conj(transpose(jax.tree.map(jnp.conj, y))[0])

    def as_real(self) -> "Operator":
        """The same map on real arrays, in which a complex x has its two parts on a first axis."""
        return (
            _algebra.compose(self, _isometries._Joined((2, *self.shape)))
            if self.is_complex
            else self
        )

    def gram(self) -> Gram:
        """The structure of AᵀA: the matrix itself where it is cheap, otherwise an upper bound."""
        real = self.as_real()

        def iterate(_: int, x: Array) -> Array:
            return real.adjoint(real(x * reciprocal(length(x))))

        start = normal(jax.random.key(0), real.shape)
        largest = length(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start))
        return Gram(_POWER_MARGIN * largest, exact=False)

    def norm(self) -> Scalar:
        """The largest singular value ‖A‖₂, or an upper bound on it if `gram` is one."""
        return jnp.sqrt(self.gram().largest)

    @property
    def output_shape(self) -> PyTree[Shape]:
        """The shape of Ax."""
        return jax.tree.map(lambda leaf: leaf.shape, output_of(self))

    @property
    def T(self) -> "Operator":
        """The adjoint as an operator."""
        return _algebra._Transposed(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        inner = self._if_matrix(inner)
        if not isinstance(inner, Operator):
            raise TypeError("`@` composes two operators; to apply one to an array, call it: A(x)")
        if inner.output_shape != self.shape:
            raise ValueError(
                f"cannot compose: the right operator gives shape {inner.output_shape} but the "
                f"left one takes {self.shape}"
            )
        _algebra.check_junction(self, inner)
        return _algebra.compose(self, inner)

    def __rmatmul__(self, outer: Any) -> "Operator":
        outer = self._if_matrix(outer)
        return outer @ self if isinstance(outer, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        other = self._if_matrix(other)
        return _algebra._Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __radd__(self, other: Any) -> "Operator":
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # for `sum`

    def _if_matrix(self, other: Any) -> Any:
        """Beside a map of images, an array with two axes is more likely an image."""
        is_matrix = not isinstance(other, Operator) and len(getattr(other, "shape", ())) == 2
        is_image = is_matrix and other.shape in (self.shape, self.output_shape)
        return as_operator(other) if is_matrix and not is_image else other

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    def __mul__(self, factor: ArrayLike | Unknown) -> "Operator":
        return _algebra._Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Operator":
        return self * (1 / as_number(divisor))

    def __neg__(self) -> "Operator":
        return self * -1

    def diagonal_form(self) -> DiagonalForm | None:
        """If A is diagonal in a basis, its entries there and that basis. Sums of such keep it."""
        return None

    @property
    def is_orthogonal(self) -> bool:
        """Whether AᵀA = AAᵀ = I, which gives a penalty on Ax a closed-form proximal map."""
        return False

    def matrix_rank(self) -> Real:
        """The rank, on which a prior's log Z depends. Default: read off `gram`, or measured.

        That takes an SVD up to 1024 entries, and beyond them random probes, good to 0.2 %. It is
        NaN if those do not settle, as when many singular values are tiny but not 0.
        """
        fixed = held(self).as_real()
        if (known := fixed.gram().rank(fixed.shape)) is not None:
            return known
        image = output_of(fixed)
        is_plain = isinstance(image, jax.ShapeDtypeStruct) and not jnp.iscomplexobj(image)
        if is_plain and image.size < math.prod(fixed.shape):
            fixed = fixed.T
        return measured_rank(lambda x: fixed(x), lambda y: fixed.adjoint(y), fixed.shape)

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        """A cheap x with Ax near y, to start from. Default: one exact line search along Aᵀy."""
        direction = self.adjoint(y)
        unit = direction * reciprocal(length(direction))
        return direction * reciprocal(length(self(unit))) ** 2

    def pull_back(self, outer: Gram) -> Gram:
        """The structure of Aᵀ·outer·A. Default: `gram` times the largest eigenvalue of `outer`."""
        return self.gram().scaled(_shared_largest(outer), exact=outer.exact and outer.is_scalar)

    def in_basis(self, basis: Basis) -> "Operator":
        """A as a function of the coordinates of x. Override it where that saves a transform."""
        real = self.as_real()
        return (
            real
            if is_pixels(basis)
            else _algebra.compose(real, _isometries.Synthesis(basis, real.shape))
        )

    def reduced_data(self, y: Array) -> tuple[Array, "Operator"]:
        """A cheaper z and B for which ‖z − Bx‖ = ‖y − Ax‖ at every x. Default: y and A."""
        if not self.is_orthogonal:
            return y, self
        rotated = self.adjoint(y)
        return rotated, _isometries.Identity(rotated.shape)

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, "Operator"]:
        """Which outputs are observed (None: all), and an operator that agrees with A on those."""
        return None, self

    def __repr__(self) -> str:
        is_whole = hasattr(self, "axes") and self.axes == tuple(range(len(self.shape)))
        return call_text(self, without=("axes",) * is_whole)


def as_operator(value: Any) -> Operator:
    """An operator as it is; a dense or sparse matrix as the `Matrix` or `Sparse` map of vectors."""
    if isinstance(value, Operator):
        return value
    # Those two build on this file, so they are asked and not imported.
    kinds: list[Any] = Operator.__subclasses__()
    for kind in kinds:
        if hasattr(kind, "_stands_for") and kind._stands_for(value):
            return kind(value)
    raise TypeError(
        f"the operator must be a jaxsapg operator or a matrix, not this {type(value).__name__}; "
        "wrap a kernel in `Convolution`, weights in `Diagonal` or a function in `Function`"
    )


def _shared_largest(gram: Gram) -> Scalar:
    """The largest eigenvalue, whose derivative all share: a score's correction is split by it."""
    if type(gram) is not Gram or gram.is_scalar:
        return gram.largest
    shares = gram.values * held(reciprocal(gram.largest))
    growth = (jnp.sum(shares) - held(jnp.sum(shares))) * held(reciprocal(jnp.sum(shares)))
    return held(gram.largest) * (1 + growth)


def _input_of(operator: Operator) -> jax.ShapeDtypeStruct:
    kind = complex if operator.is_complex else float
    return jax.ShapeDtypeStruct(operator.shape, jnp.result_type(kind))


def output_of(operator: Operator) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.eval_shape(lambda x: at_starts(operator)(x), _input_of(operator))


# These subclass `Operator`, whose methods return them. It is the package's one circle of imports.
from jaxsapg.operators import _algebra, _isometries  # noqa: E402
