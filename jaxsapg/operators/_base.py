"""The linear operator interface, and the operators made from other operators."""

import abc
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxsapg._core.arrays import Real, Shape, as_shape, squared_norm
from jaxsapg._core.random import normal
from jaxsapg.operators._gram import Basis, FramedGram, Gram, is_pixels

_POWER_ITERATIONS = 50
# Power iteration approaches the largest eigenvalue from below, and step sizes need a bound.
_POWER_MARGIN = 1.05


class Operator(eqx.Module):
    """A real-linear map A from arrays of one `shape`. `A @ B` composes; `A.T` transposes.

    A subclass needs `shape` and `__call__`. The adjoint then comes from `jax.linear_transpose`
    and the norm from power iteration; override `adjoint` and `gram` where you know better.
    """

    if TYPE_CHECKING:  # type checkers would take an abstract field for the first argument

        @property
        def shape(self) -> Shape: ...
    else:
        shape: eqx.AbstractVar[Shape]

    @abc.abstractmethod
    def __call__(self, x: Array) -> PyTree[Array]:
        """Ax."""

    def adjoint(self, y: PyTree[Array]) -> Array:
        """Aᵀy, for the real inner product Re Σ conj(u)·v."""
        transpose = jax.linear_transpose(lambda x: self(x), self._input())
        return transpose(jax.tree.map(jnp.conj, y))[0]

    def gram(self) -> Gram:
        """The structure of AᵀA: the matrix itself where it is cheap, otherwise an upper bound."""

        def iterate(_: int, x: Array) -> Array:
            return self.adjoint(self(x / jnp.sqrt(squared_norm(x) + jnp.finfo(x.dtype).tiny)))

        start = normal(jax.random.key(0), self.shape)
        largest = jnp.sqrt(squared_norm(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start)))
        return Gram(_POWER_MARGIN * largest, exact=False)

    def norm(self) -> Scalar:
        """The largest singular value ‖A‖₂, or an upper bound on it if `gram` is one."""
        return jnp.sqrt(self.gram().largest)

    @property
    def output_shape(self) -> PyTree[Shape]:
        """The shape of Ax."""
        return jax.tree.map(lambda leaf: leaf.shape, self._output())

    @property
    def T(self) -> "Operator":
        """The adjoint as an operator."""
        return _Transposed(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError("`@` composes two operators; to apply one to an array, call it: A(x)")
        if inner.output_shape != self.shape:
            raise ValueError(
                f"cannot compose: the right operator gives shape {inner.output_shape} but the "
                f"left one takes {self.shape}"
            )
        return compose(self, inner)

    @property
    def _orthogonal(self) -> bool:
        """AᵀA = I and AAᵀ = I, so a least-squares term can apply Aᵀ to its data once instead."""
        return False

    def _input(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))

    def _output(self) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.eval_shape(lambda x: self(x), self._input())

    def _rank(self) -> Real:
        """The rank, taken to be full unless the operator knows its null space."""
        outputs = sum(leaf.size for leaf in jax.tree.leaves(self._output()))
        return min(math.prod(self.shape), outputs)

    def _rough_inverse(self, y: PyTree[Array]) -> Array:
        """A cheap x with Ax near y, to start an iteration: one exact line search along Aᵀy."""
        direction = self.adjoint(y)
        curvature = squared_norm(self(direction))
        return direction * squared_norm(direction) / jnp.where(curvature > 0, curvature, 1)

    def _pull_back(self, outer: Gram) -> Gram:
        """The structure of Aᵀ·outer·A."""
        return self.gram().scaled(outer.largest)._bounding(outer.exact and outer.is_scalar)

    def _factors(self) -> tuple["Operator", ...]:
        """Operators whose product is this one, the last applied first."""
        return (self,)

    def _from_coordinates(self, basis: Basis) -> "Operator":
        """This operator as a function of the coordinates of x in a basis."""
        return self if is_pixels(basis) else compose(self, Synthesis(basis, self.shape))

    def _split_mask(self) -> tuple[Bool[Array, "..."] | None, "Operator"]:
        """Which outputs are observed (None: all), and the operator without that mask."""
        return None, self


class Isometry(Operator):
    """An operator with AᵀA = I."""

    def gram(self) -> Gram:
        return Gram(1.0)

    def _rough_inverse(self, y: Array) -> Array:
        return self.adjoint(y)


class Identity(Isometry):
    """Ax = x: the operator of denoising."""

    shape: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Iterable[int]):
        self.shape = as_shape(shape)

    def __call__(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    @property
    def _orthogonal(self) -> bool:
        return True

    def _pull_back(self, outer: Gram) -> Gram:
        return outer

    def _factors(self) -> tuple[Operator, ...]:
        return ()


class Synthesis(Isometry):
    """From the coordinates in a basis back to the array they describe."""

    basis: Basis
    signal_shape: Shape = eqx.field(static=True)

    @property
    def shape(self) -> Shape:
        return self._input().shape

    def __call__(self, x: Array) -> Array:
        return self.basis.synthesise(x)

    def adjoint(self, y: Array) -> Array:
        return self.basis.analyse(y)

    @property
    def _orthogonal(self) -> bool:
        return True

    def _input(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: self.basis.analyse(jnp.zeros(self.signal_shape)))


class _Transposed(Operator):
    original: Operator

    @property
    def shape(self) -> Shape:
        return self.original.output_shape

    def __call__(self, x: Array) -> Array:
        return self.original.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.original(y)

    def gram(self) -> Gram:
        return self._pull_back(Gram(1.0))

    @property
    def T(self) -> Operator:
        return self.original

    @property
    def _orthogonal(self) -> bool:
        return self.original._orthogonal

    def _rough_inverse(self, y: Array) -> Array:
        return (
            self.original(y) if isinstance(self.original, Isometry) else super()._rough_inverse(y)
        )

    def _pull_back(self, outer: Gram) -> Gram:
        if self._orthogonal and outer.is_scalar:
            return outer
        if isinstance(self.original, Isometry):
            return FramedGram(0.0, outer, self)
        return Gram(self.original.gram().largest * outer.largest, exact=False)


class _Composition(Operator):
    factors: tuple[Operator, ...]

    @property
    def shape(self) -> Shape:
        return self.factors[-1].shape

    def __call__(self, x: Array) -> PyTree[Array]:
        for factor in reversed(self.factors):
            x = factor(x)
        return x

    def adjoint(self, y: PyTree[Array]) -> Array:
        for factor in self.factors:
            y = factor.adjoint(y)
        return y

    def gram(self) -> Gram:
        return self._pull_back(Gram(1.0))

    def _input(self) -> jax.ShapeDtypeStruct:
        return self.factors[-1]._input()

    def _output(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.factors[0]._output()

    def _rough_inverse(self, y: PyTree[Array]) -> Array:
        for factor in self.factors:
            y = factor._rough_inverse(y)
        return y

    def _pull_back(self, outer: Gram) -> Gram:
        for factor in self.factors:
            outer = factor._pull_back(outer)
        return outer

    def _factors(self) -> tuple[Operator, ...]:
        return self.factors

    def _from_coordinates(self, basis: Basis) -> Operator:
        return compose(*self.factors[:-1], self.factors[-1]._from_coordinates(basis))

    def _split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        outer, first = self.factors[0]._split_mask()
        if outer is None:
            return None, self
        inner, rest = compose(first, *self.factors[1:])._split_mask()
        return outer if inner is None else outer & inner, rest


def compose(*operators: Operator) -> Operator:
    """The product of operators, the last applied first."""
    factors = tuple(factor for operator in operators for factor in operator._factors())
    if len(factors) > 1:
        return _Composition(factors)
    return factors[0] if factors else operators[0]
