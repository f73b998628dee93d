"""A prior made from a user's functions."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.unknown import Unknown, find_unknowns, scalar_parameter
from jaxsapg.operators import Identity, Operator, as_operator
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._penalties import Penalty
from jaxsapg.priors._term import Term


class _Given(Penalty):
    prior: "Custom"

    @property
    def is_curved(self) -> bool:
        return (self.prior.degree or 1) > 1

    def value(self, u: Array) -> Scalar:
        return self.prior.theta * self.prior.function(u)

    def prox(self, u: Array, step: Real) -> Array:
        return self.prior.function_prox(u, step * self.prior.theta)

    def stiffness(self) -> Array | None:
        return None if self.prior.degree is None else self.prior.theta ** (2 / self.prior.degree)


class Custom(Homogeneous):
    """A prior from a convex penalty g of your own and its proximal map: θ·g(Lx).

    Args:
        value: g(u), a scalar.
        prox: `prox(u, t)` = argminᵥ t·g(v) + ‖v − u‖²/2.
        theta: The weight θ. Default: unknown.
        operator: L. Default: the identity.
        degree: α, if g(tu) = tᵅ·g(u) and g(u) > 0 for u ≠ 0. Then log Z has a closed form;
            otherwise `estimate` runs a second chain on the prior.
    """

    function: Callable[[Array], Scalar]
    function_prox: Callable[[Array, Array], Array]
    operator: Operator | None
    degree: float | None = eqx.field(static=True)

    def __init__(
        self,
        value: Callable[[Array], Scalar],
        prox: Callable[[Array, Array], Array],
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        degree: float | None = None,
    ):
        self.function, self.function_prox = as_pytree("value", value), as_pytree("prox", prox)
        if find_unknowns((self.function, self.function_prox)):
            raise ValueError(
                "value and prox would each get their own copy of an Unknown; put it in the "
                "operator, or subclass Prior"
            )
        self.theta = scalar_parameter("theta", theta)
        self.operator = None if operator is None else as_operator(operator)
        self.degree = degree
        check_positive("degree", 1 if degree is None else degree)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        return None if self.degree is None else super().log_normaliser(shape)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(_Given(self), self.operator or Identity(shape)),)

    def mean_energy(self, shape: Shape) -> Real:
        return super().mean_energy(shape) / (self.degree or 1)
