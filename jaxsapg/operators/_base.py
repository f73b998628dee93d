"""The linear operator interface, and the operators made from other operators."""

import abc
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxsapg._core.arrays import Real, Shape, as_shape, held, squared_norm
from jaxsapg._core.random import normal
from jaxsapg._core.subspaces import measured_rank
from jaxsapg._core.unknown import at_starts
from jaxsapg.operators._gram import Basis, FramedGram, Gram, is_pixels

_POWER_ITERATIONS = 50
# Power iteration approaches the largest eigenvalue from below, and step sizes need a bound.
_POWER_MARGIN = 1.05


class Operator(eqx.Module):
    """A real-linear map A from arrays of one `shape`. `A @ B` composes; `A.T` transposes.

    A subclass needs `shape` and `__call__`. The adjoint then comes from `jax.linear_transpose`
    and the norm from power iteration. Of the rest, `gram` matters most: it preconditions.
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
        transpose = jax.linear_transpose(
            lambda x: self(x), jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
        )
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
        output = jax.eval_shape(lambda: at_starts(self)(jnp.zeros(self.shape)))
        return jax.tree.map(lambda leaf: leaf.shape, output)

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
    def is_orthogonal(self) -> bool:
        """Whether AᵀA = AAᵀ = I, which gives a penalty on Ax a closed-form proximal map."""
        return False

    def matrix_rank(self) -> Real:
        """The rank, on which a prior's log Z depends. Default: read off `gram`, or measured.

        That takes an SVD up to 1024 entries, and beyond them random probes, good to 0.2 %. It is
        NaN if those do not settle, as when many singular values are tiny but not 0.
        """
        fixed = held(self)
        if (known := fixed.gram().rank(self.shape)) is not None:
            return known
        image = jax.eval_shape(lambda: fixed(jnp.zeros(self.shape)))
        is_plain = isinstance(image, jax.ShapeDtypeStruct) and not jnp.iscomplexobj(image)
        if is_plain and image.size < math.prod(self.shape):
            fixed = fixed.T
        return measured_rank(lambda x: fixed(x), lambda y: fixed.adjoint(y), fixed.shape)

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        """A cheap x with Ax near y, to start from. Default: one exact line search along Aᵀy."""
        direction = self.adjoint(y)
        curvature = squared_norm(self(direction))
        return direction * squared_norm(direction) / jnp.where(curvature > 0, curvature, 1)

    def pull_back(self, outer: Gram) -> Gram:
        """The structure of Aᵀ·outer·A. Default: `gram` times the largest eigenvalue of `outer`."""
        return self.gram().scaled(outer.largest, exact=outer.exact and outer.is_scalar)

    def in_basis(self, basis: Basis) -> "Operator":
        """A as a function of the coordinates of x. Override it where that saves a transform."""
        return self if is_pixels(basis) else compose(self, Synthesis(basis, self.shape))

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, "Operator"]:
        """Which outputs are observed (None: all), and an operator that agrees with A on those."""
        return None, self


class Isometry(Operator):
    """An operator with AᵀA = I."""

    def gram(self) -> Gram:
        return Gram(1.0)

    def matrix_rank(self) -> int:
        return math.prod(self.shape)

    def rough_inverse(self, y: Array) -> Array:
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
    def is_orthogonal(self) -> bool:
        return True

    def pull_back(self, outer: Gram) -> Gram:
        return outer


class Synthesis(Isometry):
    """From the coordinates in a basis back to the array they describe."""

    basis: Basis
    signal_shape: Shape = eqx.field(static=True)

    @property
    def shape(self) -> Shape:
        return jax.eval_shape(lambda: self.basis.analyse(jnp.zeros(self.signal_shape))).shape

    @property
    def output_shape(self) -> Shape:
        return self.signal_shape

    def __call__(self, x: Array) -> Array:
        return self.basis.synthesise(x)

    def adjoint(self, y: Array) -> Array:
        return self.basis.analyse(y)

    @property
    def is_orthogonal(self) -> bool:
        return True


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
        return self.pull_back(Gram(1.0))

    @property
    def T(self) -> Operator:
        return self.original

    @property
    def is_orthogonal(self) -> bool:
        return self.original.is_orthogonal

    def matrix_rank(self) -> Real:
        return self.original.matrix_rank()

    def rough_inverse(self, y: Array) -> Array:
        return self.original(y) if isinstance(self.original, Isometry) else super().rough_inverse(y)

    def pull_back(self, outer: Gram) -> Gram:
        if self.is_orthogonal and outer.is_scalar:
            return outer
        if isinstance(self.original, Isometry):
            return FramedGram(0.0, outer, self)
        return Gram(self.original.gram().largest * outer.largest, exact=False)


class Composition(Operator):
    """The product of operators, the last applied first: what `@` makes, once shapes are checked.

    Attributes:
        factors: The operators, with compositions among them opened and identities dropped.
    """

    factors: tuple[Operator, ...]

    def __init__(self, *operators: Operator):
        opened = (
            factor
            for each in operators
            for factor in (each.factors if isinstance(each, Composition) else [each])
        )
        self.factors = tuple(f for f in opened if not isinstance(f, Identity)) or operators[:1]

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
        return self.pull_back(Gram(1.0))

    @property
    def output_shape(self) -> PyTree[Shape]:
        return self.factors[0].output_shape

    def matrix_rank(self) -> Real:
        first, last = self.factors[0], self.factors[-1]
        if len(self.factors) == 1:
            return first.matrix_rank()
        if isinstance(first, Isometry) or first.is_orthogonal:
            return compose(*self.factors[1:]).matrix_rank()
        if last.is_orthogonal:
            return compose(*self.factors[:-1]).matrix_rank()
        return super().matrix_rank()

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        for factor in self.factors:
            y = factor.rough_inverse(y)
        return y

    def pull_back(self, outer: Gram) -> Gram:
        for factor in self.factors:
            outer = factor.pull_back(outer)
        return outer

    def in_basis(self, basis: Basis) -> Operator:
        return compose(*self.factors[:-1], self.factors[-1].in_basis(basis))

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        outer, first = self.factors[0].split_mask()
        if outer is None:
            return None, self
        inner, rest = compose(first, *self.factors[1:]).split_mask()
        return outer if inner is None else outer & inner, rest


def compose(*operators: Operator) -> Operator:
    """Their `Composition`, or its only factor."""
    product = Composition(*operators)
    return product if len(product.factors) > 1 else product.factors[0]
