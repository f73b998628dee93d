"""Real operators on complex signals."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxsapg._core.arrays import Real, Shape, has_complex, joined, parts_of, shapes_in
from jaxsapg.operators._base import Operator, as_operator, output_of
from jaxsapg.operators._fourier_basis import ComplexFourier, Fourier
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._isometries import Identity
from jaxsapg.operators._wrapper import Wrapper


class Complex(Wrapper):
    """A real operator that acts on a complex signal.

    Ax = B(Re x) + i·B(Im x): a real operator B, such as a blur or wavelets, on a complex x.
    `Complex(Identity(shape))` is the operator of denoising a complex signal.

    Attributes:
        operator: B.
    """

    operator: Operator

    def __init__(self, operator: Operator):
        self.operator = as_operator(operator)
        if self.operator.is_complex or has_complex(output_of(self.operator)):
            raise ValueError(
                f"Complex takes an operator from real to real arrays, which this "
                f"{type(self.operator).__name__} is not; build it with dtype=complex instead"
            )

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def on_parts(self) -> Operator:
        """B on each part, which lie along the first axis of its input and of its outputs."""
        if isinstance(self.operator, Identity):
            return Identity((2, *self.shape))
        return _EachPart(self.operator)

    def __call__(self, x: Array) -> PyTree[Array]:
        return joined(self.on_parts(parts_of(x)))

    def adjoint(self, y: PyTree[Array]) -> Array:
        return joined(self.on_parts.adjoint(parts_of(y)))

    def gram(self) -> Gram:
        return self.on_parts.gram()

    def pull_back(self, outer: Gram) -> Gram:
        return self.on_parts.pull_back(outer)

    @property
    def is_orthogonal(self) -> bool:
        return self.operator.is_orthogonal

    def matrix_rank(self) -> Real:
        return self.on_parts.matrix_rank()

    def rough_inverse(self, y: PyTree[Array]) -> Array:
        return joined(jax.vmap(lambda part: self.operator.rough_inverse(part))(parts_of(y)))

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        observed, unmasked = self.operator.split_mask()
        return observed, Complex(unmasked)


class _EachPart(Operator):
    operator: Operator

    @property
    def shape(self) -> Shape:
        return (2, *self.operator.shape)

    def __call__(self, x: Array) -> PyTree[Array]:
        return jax.vmap(lambda part: self.operator(part))(x)

    def adjoint(self, y: PyTree[Array]) -> Array:
        return jax.vmap(lambda part: self.operator.adjoint(part))(y)

    def gram(self) -> Gram:
        return _on_both(self.operator.gram())

    def pull_back(self, outer: Gram) -> Gram:
        ndim = len(shapes_in(self.operator.output_shape)[0])
        return _on_both(self.operator.pull_back(_on_one(outer, ndim)))

    @property
    def is_orthogonal(self) -> bool:
        return self.operator.is_orthogonal

    def matrix_rank(self) -> Real:
        return 2 * self.operator.matrix_rank()


def _on_both(gram: Gram) -> Gram:
    if gram.is_diagonal_in(Basis()):
        return Gram(gram.values, exact=gram.exact)
    if isinstance(gram.basis, Fourier):
        basis = ComplexFourier(gram.basis)
        return Gram(basis.whole(gram.values), basis, exact=gram.exact)
    return Gram(gram.largest, exact=False)


def _on_one(gram: Gram, ndim: int) -> Gram:
    """A bound for either part alone."""
    if gram.is_diagonal_in(Basis()):
        if gram.values.ndim <= ndim:
            return gram
        return Gram(jnp.max(gram.values, 0), exact=gram.exact and len(gram.values) == 1)
    if isinstance(gram.basis, ComplexFourier):
        return Gram(gram.basis.larger_half(gram.values), gram.basis.half, exact=False)
    return Gram(gram.largest, exact=False)
