"""The operators that `@`, `+`, `*` and `.T` make of others."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxsapg._core.arrays import (
    Real,
    Shape,
    abs2,
    has_complex,
    lifted,
    reciprocal,
    scaled,
    total,
)
from jaxsapg._core.checks import check_finite, check_kind
from jaxsapg._core.printing import text_of
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, at_starts, start_of
from jaxsapg.operators._base import DiagonalForm, Operator, output_of
from jaxsapg.operators._gram import Basis, FramedGram, Gram
from jaxsapg.operators._isometries import Identity, Isometry, _Joined
from jaxsapg.operators._wrapper import Wrapper


def check_junction(outer: Operator, inner: Operator) -> None:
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

    def __repr__(self) -> str:
        return f"{_operand(self.original, Composition)}.T"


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

    def __repr__(self) -> str:
        # Joining a complex signal's parts is no step that the user wrote.
        written = [each for each in self.factors if not isinstance(each, _Joined)]
        return " @ ".join(map(_operand, written or self.factors))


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

    def __repr__(self) -> str:
        return f"{text_of(self.factor)} * {_operand(self.operator, Composition)}"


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

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _operand(operator: Operator, *bracketed: type) -> str:
    """Its text, in brackets if it is a sum, a multiple or one of these kinds."""
    text = repr(operator)
    return f"({text})" if isinstance(operator, (_Sum, _Multiple, *bracketed)) else text


def own_part(operator: Operator, y: PyTree[Array]) -> PyTree[Array]:
    """For one of several operators, whose joint output may be complex although its own is not."""
    is_real = has_complex(y) and not has_complex(output_of(operator))
    return jax.tree.map(jnp.real, y) if is_real else y
