"""Noise on a linear measurement."""

from __future__ import annotations

import abc
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import Real, Shape, as_number, lifted
from jaxsapg._core.checks import check_finite, check_kind
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import at_starts
from jaxsapg.likelihoods._base import Likelihood, Measure
from jaxsapg.operators import Basis, Composition, Gram, Identity, Mask, Operator, as_operator


class Observation(Likelihood):
    """The base class of independent noise on linear measurements.

    Measurements of Ax: f(x) = Σᵢ loss(Ax)ᵢ over the observed i. A subclass needs `loss` and
    `loss_curvature`, and calls `super().__init__(y, operator)`.

    Attributes:
        y: The data, with 0 where they were not observed.
        operator: A, `as_real` and without any `Mask` at its end. Default: the identity. It may be
            given as a plain matrix.
        observed: That mask, or None.
    """

    y: Array
    operator: Operator
    observed: Bool[Array, "..."] | None
    is_complex: bool = eqx.field(static=True, default=False, kw_only=True)

    takes_complex: ClassVar[bool] = False
    """Whether y may be complex."""

    def __init__(self, y: ArrayLike, operator: Operator | None = None):
        if isinstance(y, Operator):
            name = type(self).__name__
            raise TypeError(f"the data come first and the operator second: {name}(y, operator)")
        data = as_number(y)
        is_plain = operator is not None and not isinstance(operator, Operator)
        operator = Identity(data.shape) if operator is None else as_operator(operator)
        if operator.output_shape != data.shape:
            cure = "; a plain matrix maps vectors, so wrap a kernel in `Convolution`" * is_plain
            raise ValueError(
                f"y has shape {data.shape} but the operator gives {operator.output_shape}{cure}"
            )
        self.observed, self.operator = operator.as_real().split_mask()
        self.is_complex = operator.is_complex
        self.y = self.masked(data)
        if jnp.iscomplexobj(data) and not self.takes_complex:
            raise ValueError(f"{type(self).__name__} needs real data; only Gaussian takes complex")
        check_finite("y", self.y, "Mark missing values with a `Mask` at the end of the operator.")

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def energy(self, x: Array) -> Scalar:
        return jnp.sum(self.masked(self.loss(self.operator(x))))

    def grad(self, x: Array) -> Array:
        return self.operator.adjoint(self.masked(self.loss_grad(self.operator(x))))

    def curvature(self) -> Gram:
        bound = self.loss_curvature()
        check_kind("loss_curvature", bound, Gram, "Gram(2.0, exact=False)")
        return self.operator.pull_back(bound.scaled(self.masked(jnp.ones(()))))

    def curvature_factors(self) -> list[tuple[Operator, Gram]]:
        seen = () if self.observed is None else (Mask(self.observed),)
        return [(Composition(*seen, self.operator), self.loss_curvature())]

    def smoothed_energy(self, x: Array) -> Scalar:
        return jnp.sum(self.masked(self.smoothed_loss(self.operator(x))))

    @abc.abstractmethod
    def loss(self, prediction: Array) -> Array:
        """−log p(yᵢ | predictionᵢ) for each i, without the part that is in `log_normaliser`."""

    def smoothed_loss(self, prediction: Array) -> Array:
        """A stand-in for a loss that is not smooth; set `is_smooth` to False with it."""
        return self.loss(prediction)

    def loss_grad(self, prediction: Array) -> Array:
        """The derivative of each `smoothed_loss`."""
        return jax.grad(lambda at: jnp.sum(self.smoothed_loss(at)))(prediction).conj()

    @abc.abstractmethod
    def loss_curvature(self) -> Gram:
        """A bound on the second derivatives, such as `Gram(1 / scale**2, exact=False)`."""

    def loss_prox(self, prediction: Array, step: Real) -> Array | None:
        """argminᵥ loss(v) + (v − prediction)² / (2·step), with which ADMM splits the data off."""
        return None

    def masked(self, values: Array) -> Array:
        """The values at the observed measurements, and 0 at the others."""
        if self.observed is None:
            return values
        return jnp.where(self.observed, lifted(values, self.observed.ndim), 0)

    def count_observed(self) -> Real:
        """The number of real values observed."""
        entries = math.prod(self.y.shape) if self.observed is None else jnp.sum(self.observed)
        return entries * (2 if jnp.iscomplexobj(self.y) else 1)

    def _each(self, values: Array) -> Array:
        return lifted(values, self.y.ndim)

    def _noise_scale(self) -> Scalar:
        """A rough σ from second differences of the data, which remove most of the signal."""
        values = self.y.ravel()
        if values.size < 3:
            return jnp.ones(())
        seen = jnp.ones(values.size, bool) if self.observed is None else self.observed.ravel()
        usable = seen[2:] & seen[1:-1] & seen[:-2]
        spread = jnp.sum(usable * jnp.abs(jnp.diff(values, 2))) / jnp.maximum(jnp.sum(usable), 1)
        fallback = jnp.where(jnp.any(values != 0), 0.1 * jnp.max(jnp.abs(values)), 1)
        return jnp.where(spread > 0, spread * math.sqrt(math.pi / 12), fallback)

    def initial_position(self) -> Array:
        if self.observed is None:
            return self.operator.rough_inverse(self.y)
        return self.operator.rough_inverse(Mask(self.observed).rough_inverse(self.y))

    def in_basis(self, basis: Basis) -> Self:
        return replace(self, operator=self.operator.in_basis(basis))

    def with_measured_operators(self, measure: Measure) -> Self:
        bound = at_starts(self.with_starts()).loss_curvature()
        is_uneven = not bound.is_scalar and bound.is_diagonal_in(Basis())
        weights = self.masked(bound.values / bound.largest if is_uneven else jnp.ones(()))
        return replace(self, operator=measure(self.operator, weights if weights.ndim else None))
