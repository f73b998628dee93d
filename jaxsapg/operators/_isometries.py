"""Operators with AᵀA = I."""

from __future__ import annotations

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import (
    Shape,
    as_shape,
    joined,
    parts_of,
)
from jaxsapg.operators._base import DiagonalForm, Operator
from jaxsapg.operators._gram import Basis, Gram


class Isometry(Operator):
    """An operator with AᵀA = I."""

    def gram(self) -> Gram:
        return Gram(1.0)

    def matrix_rank(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def rough_inverse(self, y: Array) -> Array:
        return self.adjoint(y)


class Identity(Isometry):
    """The identity, Ax = x, which is the operator of denoising."""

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
