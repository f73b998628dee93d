"""Gaussian priors."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float, concrete, held, lifted, scaled
from jaxsapg._core.checks import check_positive, check_spans
from jaxsapg._core.modules import replace
from jaxsapg._core.subspaces import squared_distance
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    is_unknown,
    scalar_parameter,
    start_of,
    with_defaults,
)
from jaxsapg.operators import Identity, Operator, as_operator
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._penalties import Square
from jaxsapg.priors._term import Term


class Quadratic(Homogeneous):
    """A Gaussian prior, or Tikhonov regularisation: θ·Σᵢ weightsᵢ·(Lx − mean)ᵢ² / 2.

    Args:
        theta: The precision θ, in 1 / (units of Lx)². Default: unknown.
        operator: L, for instance a `Gradient` for a smooth signal. Default: the identity.
        mean: The centre, in the units of Lx. To estimate it, pass `Unknown(scale="linear")`.
        weights: Positive relative precisions, broadcastable to Lx.
    """

    operator: Operator | None
    mean: Parameter
    weights: Parameter

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        mean: ArrayLike | Unknown = 0.0,
        weights: ArrayLike | Unknown = 1.0,
    ):
        self.theta = scalar_parameter("theta", theta)
        self.operator = None if operator is None else as_operator(operator)
        self.weights = array_parameter("weights", weights)
        check_positive("weights", start_of(self.weights))
        if isinstance(mean, Unknown):
            self.mean = with_defaults(mean, initial=0.0 if mean.scale == "linear" else 1.0)
        else:
            with jax.ensure_compile_time_eval():  # so that a 0 can be seen under `jit` too
                self.mean = as_float(mean, "mean")

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        operator = self.operator or Identity(shape)
        ndim = check_spans(operator.output_shape, weights=self.weights, mean=self.mean)
        square = Square(self.theta * lifted(self.weights, ndim), lifted(self.mean, ndim))
        return (Term(square, operator),)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        value, (term,) = super().log_normaliser(shape), self.terms(shape)
        if term.operator.is_orthogonal:
            return value
        # If no Lx equals the mean, the least energy is not 0, and Z falls with it.
        (unit,) = held(replace(self, theta=jnp.ones(()))).terms(shape)
        return value - self.theta * _least_energy(unit)

    def has_normaliser(self, shape: Shape) -> bool:
        only_shifts = self.operator is None or self.operator.is_orthogonal
        prior = replace(self, mean=start_of(self.mean)) if only_shifts else self
        return Homogeneous.has_normaliser(prior, shape)

    def is_homogeneous(self) -> ArrayLike:
        if is_unknown(self.mean):
            return False
        known = concrete(self.mean)
        return ~jnp.any(self.mean) if known is None else not known.any()

    def mean_energy(self, shape: Shape) -> Real:
        return super().mean_energy(shape) / 2


def _least_energy(term: Term) -> Scalar:
    square, operator = term.penalty, term.operator
    assert isinstance(square, Square)
    root = jnp.sqrt(square.weight)
    centre = jax.tree.map(
        lambda part: root * (part + square.centre), operator(jnp.zeros(operator.shape))
    )
    distance = squared_distance(
        lambda x: scaled(root, operator(x)), lambda u: operator.adjoint(scaled(root, u)), centre
    )
    return distance / 2
