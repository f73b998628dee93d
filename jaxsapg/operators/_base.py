"""The linear operator interface, and the operators made from other operators."""

import abc
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, Scalar

from jaxsapg._core.arrays import (
    Real,
    Shape,
    abs2,
    as_number,
    as_shape,
    has_complex,
    held,
    joined,
    length,
    lifted,
    parts_of,
    reciprocal,
    scaled,
    total,
)
from jaxsapg._core.checks import check_finite, check_kind
from jaxsapg._core.random import normal
from jaxsapg._core.subspaces import measured_rank
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, at_starts, start_of
from jaxsapg.operators._gram import Basis, FramedGram, Gram, is_pixels

_POWER_ITERATIONS = 50
# Power iteration approaches the largest eigenvalue from below, and step sizes need a bound.
_POWER_MARGIN = 1.05
DiagonalForm = tuple[Array, Basis]


class Operator(eqx.Module):
    """A real-linear map A from arrays of one `shape`.

    `A @ B` composes, `A.T` transposes, and `A + B`, `A - B` and `c * A` are operators too; c may be
    an `Unknown`. A subclass needs `shape` and `__call__`. The adjoint then comes from
    `jax.linear_transpose`, and a preconditioner from probes. A `gram` of its own saves those.
    """

    __array_ufunc__: ClassVar[None] = None  # so that NumPy leaves `c * A` to this class

    if TYPE_CHECKING:  # type checkers would take an abstract field for the first argument

        @property
        def shape(self) -> Shape: ...
    else:
        shape: eqx.AbstractVar[Shape]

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
        return compose(self, _Joined((2, *self.shape))) if self.is_complex else self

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
        return _Transposed(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        inner = self._if_matrix(inner)
        if not isinstance(inner, Operator):
            raise TypeError("`@` composes two operators; to apply one to an array, call it: A(x)")
        if inner.output_shape != self.shape:
            raise ValueError(
                f"cannot compose: the right operator gives shape {inner.output_shape} but the "
                f"left one takes {self.shape}"
            )
        _check_junction(self, inner)
        return compose(self, inner)

    def __rmatmul__(self, outer: Any) -> "Operator":
        outer = self._if_matrix(outer)
        return outer @ self if isinstance(outer, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        other = self._if_matrix(other)
        return _Sum(self, other) if isinstance(other, Operator) else NotImplemented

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
        return _Multiple(factor, self)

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
        return real if is_pixels(basis) else compose(real, Synthesis(basis, real.shape))

    def reduced_data(self, y: Array) -> tuple[Array, "Operator"]:
        """A cheaper z and B for which ‖z − Bx‖ = ‖y − Ax‖ at every x. Default: y and A."""
        if not self.is_orthogonal:
            return y, self
        rotated = self.adjoint(y)
        return rotated, Identity(rotated.shape)

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, "Operator"]:
        """Which outputs are observed (None: all), and an operator that agrees with A on those."""
        return None, self


def as_operator(value: Any) -> Operator:
    """An operator as it is; a dense or sparse matrix as the `Matrix` or `Sparse` map of vectors."""
    if isinstance(value, Operator):
        return value
    # Those two build on this file, so they are asked and not imported.
    kinds: list[Any] = Operator.__subclasses__()
    for kind in kinds:
        if hasattr(kind, "_stands_for") and kind._stands_for(value):  # noqa: SLF001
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


def _check_junction(outer: Operator, inner: Operator) -> None:
    """A real map between complex ones would drop the imaginary part of the adjoint."""
    between, known = output_of(inner), at_starts(outer)
    if has_complex(between) == outer.is_complex:
        return
    try:
        back = jax.eval_shape(lambda x: known.adjoint(known(x)), between)
    except (TypeError, ValueError):
        back = None
    if outer.is_complex or not has_complex(back):
        side = "right" if outer.is_complex else "left"
        raise ValueError(
            f"cannot compose: the {side} operator works on real arrays and the other on complex "
            "ones; wrap the real one in `operators.Complex`, or give them the same `dtype`"
        )


def check_alike(operators: Iterable[Operator], verb: str) -> None:
    kinds = [(each.shape, each.is_complex, each.output_shape) for each in operators]
    if any(kind != kinds[0] for kind in kinds):
        maps = ", ".join(f"{'complex ' * z}{shape} to {out}" for shape, z, out in kinds)
        raise ValueError(
            f"cannot {verb} operators that map {maps}; all must take and give the same. For data "
            "of different shapes, give each its own likelihood and add those"
        )


class Isometry(Operator):
    """An operator with AᵀA = I."""

    def gram(self) -> Gram:
        return Gram(1.0)

    def matrix_rank(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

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

    def diagonal_form(self) -> DiagonalForm:
        return jnp.ones(()), Basis()


class _Joined(Isometry):
    """From the two parts to the complex array, which the `Gram` of either describes alike."""

    shape: Shape = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return x if jnp.iscomplexobj(x) else joined(x)

    def adjoint(self, y: Array) -> Array:
        return parts_of(y)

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

    @property
    def is_complex(self) -> bool:
        return has_complex(output_of(self.original))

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
        for each in operators:
            check_kind("each factor", each, Operator, "Matrix(array)")
        opened = (
            factor
            for each in operators
            for factor in (each.factors if isinstance(each, Composition) else [each])
        )
        self.factors = tuple(f for f in opened if not isinstance(f, Identity)) or operators[:1]

    @property
    def shape(self) -> Shape:
        return self.factors[-1].shape

    @property
    def is_complex(self) -> bool:
        return self.factors[-1].is_complex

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

    def reduced_data(self, y: Array) -> tuple[Array, Operator]:
        (y, first), rest = self.factors[0].reduced_data(y), self.factors[1:]
        if rest and isinstance(first, Identity):
            return compose(*rest).reduced_data(y)
        return y, compose(first, *rest)

    def diagonal_form(self) -> DiagonalForm | None:
        return _combined(self.factors, jnp.multiply)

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


def _combined(operators: tuple[Operator, ...], combine: Any) -> DiagonalForm | None:
    """Their eigenvalues, added or multiplied, if they share a basis."""
    forms = [form for each in operators if (form := each.diagonal_form()) is not None]
    bases = [basis for values, basis in forms if values.ndim] or [Basis()]  # a scalar suits any
    if len(forms) < len(operators) or not all(bases[0].same_as(basis) for basis in bases):
        return None
    ndim = max(values.ndim for values, _ in forms)
    return functools.reduce(combine, (lifted(values, ndim) for values, _ in forms)), bases[0]


class Wrapper(Operator):
    """An operator that takes and gives what another does."""

    if TYPE_CHECKING:

        @property
        def operator(self) -> Operator: ...
    else:
        operator: eqx.AbstractVar[Operator]

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    @property
    def output_shape(self) -> PyTree[Shape]:
        return self.operator.output_shape


class _Multiple(Wrapper):
    factor: Parameter
    operator: Operator

    def __init__(self, factor: ArrayLike | Unknown, operator: Operator):
        if isinstance(factor, Operator):
            raise TypeError("`*` scales an operator by a number; to compose two, write A @ B")
        self.factor, self.operator = array_parameter("the factor", factor), operator
        if shape := start_of(self.factor).shape:
            raise ValueError(
                f"`*` scales an operator by one number, not by an array of shape {shape}; to apply "
                "it write A(x), and to weight its outputs, Diagonal(weights) @ A"
            )
        check_finite("the factor", start_of(self.factor))

    def __call__(self, x: Array) -> PyTree[Array]:
        return scaled(self.factor, self.operator(x))

    def adjoint(self, y: PyTree[Array]) -> Array:
        return self.factor * self.operator.adjoint(y)

    def gram(self) -> Gram:
        return self.operator.gram().scaled(self.factor**2)

    def pull_back(self, outer: Gram) -> Gram:
        return self.operator.pull_back(outer).scaled(self.factor**2)

    def diagonal_form(self) -> DiagonalForm | None:
        found = self.operator.diagonal_form()
        return found and (self.factor * found[0], found[1])

    def matrix_rank(self) -> Real:
        return self.operator.matrix_rank() * (self.factor != 0)

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        return self.operator.rough_inverse(y) * self.factor * reciprocal(self.factor**2)

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        observed, unmasked = self.operator.split_mask()
        return observed, _Multiple(self.factor, unmasked)


class _Sum(Wrapper):
    terms: tuple[Operator, ...]

    def __init__(self, *operators: Operator):
        check_alike(operators, "add")
        self.terms = tuple(
            term for each in operators for term in (each.terms if type(each) is _Sum else [each])
        )

    @property
    def operator(self) -> Operator:
        return self.terms[0]

    def __call__(self, x: Array) -> PyTree[Array]:
        return jax.tree.map(lambda *parts: total(parts), *(term(x) for term in self.terms))

    def adjoint(self, y: PyTree[Array]) -> Array:
        return total(term.adjoint(own_part(term, y)) for term in self.terms)

    def diagonal_form(self) -> DiagonalForm | None:
        return _combined(self.terms, jnp.add)

    def gram(self) -> Gram:
        if (found := self.diagonal_form()) is not None:
            return Gram(abs2(found[0]), found[1])
        # By Cauchy and Schwarz, with each term weighted by its norm.
        grams = [term.gram() for term in self.terms]
        norms = [jnp.sqrt(gram.largest) for gram in grams]
        return total(
            gram.scaled(total(norms) * reciprocal(norm), exact=False)
            for gram, norm in zip(grams, norms, strict=True)
        )


def own_part(operator: Operator, y: PyTree[Array]) -> PyTree[Array]:
    """For one of several operators, whose joint output may be complex although its own is not."""
    is_real = has_complex(y) and not has_complex(output_of(operator))
    return jax.tree.map(jnp.real, y) if is_real else y
