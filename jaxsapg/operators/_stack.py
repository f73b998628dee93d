"""Several measurements of one signal."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsapg._core.arrays import Shape, shapes_in, total
from jaxsapg._core.checks import check_count
from jaxsapg.operators._algebra import check_alike, own_part
from jaxsapg.operators._base import Operator, as_operator
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._wrapper import Wrapper


class Stack(Wrapper):
    """Several operators that measure one signal.

    Ax = (A₁x, A₂x, …) along a new first axis: frames or views with one noise model. AᵀA = Σ AᵢᵀAᵢ
    keeps any basis that they share. Where the data differ in shape or in their kind of noise, add
    likelihoods instead.

    Attributes:
        operators: The Aᵢ, whose outputs are arrays of one shape.
    """

    operators: tuple[Operator, ...]

    def __init__(self, *operators: Operator):
        check_count("the number of operators", len(operators))
        if isinstance(operators[0], list | tuple):
            raise TypeError("give each of the operators as an argument, as in Stack(*list)")
        operators = tuple(map(as_operator, operators))
        check_alike(operators, "stack")
        if shapes_in(shape := operators[0].output_shape) != [shape]:
            raise ValueError("only operators that give one array can be stacked, not a tuple")
        self.operators = operators

    @property
    def operator(self) -> Operator:
        return self.operators[0]

    @property
    def output_shape(self) -> Shape:
        return (len(self.operators), *self.operator.output_shape)

    def __call__(self, x: Array) -> Array:
        return jnp.stack([each(x) for each in self.operators])

    def adjoint(self, y: Array) -> Array:
        return total(each.adjoint(own_part(each, y[i])) for i, each in enumerate(self.operators))

    def gram(self) -> Gram:
        return total(each.gram() for each in self.operators)

    def pull_back(self, outer: Gram) -> Gram:
        if not outer.is_diagonal_in(Basis()) or outer.values.ndim > len(self.output_shape):
            return super().pull_back(outer)
        values, count = outer.values, len(self.operators)
        is_apart = values.ndim == len(self.output_shape)
        rows = [values[i % len(values)] if is_apart else values for i in range(count)]
        return total(
            each.pull_back(Gram(row.reshape(()) if row.size == 1 else row, exact=outer.exact))
            for each, row in zip(self.operators, rows, strict=True)
        )

    def rough_inverse(self, y: Array) -> Array:
        starts = (each.rough_inverse(own_part(each, y[i])) for i, each in enumerate(self.operators))
        return total(starts) / len(self.operators)

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        masks, rest = zip(*(each.split_mask() for each in self.operators), strict=True)
        if all(mask is None for mask in masks):
            return None, self
        everywhere = jnp.ones(self.operator.output_shape, bool)
        return jnp.stack([everywhere if mask is None else mask for mask in masks]), Stack(*rest)
