"""Laplace noise."""

from __future__ import annotations

from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, as_float, reciprocal
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, with_defaults
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator


class Laplace(Observation):
    """Laplace noise, which is robust to outliers.

    y = Ax + Laplace noise, so f(x) = ‖y − Ax‖₁ / scale.

    Args:
        y: The data.
        operator: A. Default: the identity.
        scale: The mean absolute noise, σ/√2, in the units of y. Default: unknown.
        knee: Langevin samplers round |r| off within knee·scale of 0. MAP estimates do not.
    """

    scale: Parameter
    knee: Scalar
    is_smooth: ClassVar[bool] = False

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        scale: ArrayLike | Unknown | None = None,
        *,
        knee: float = 0.2,
    ):
        super().__init__(y, operator)
        self.scale, self.knee = scalar_parameter("scale", scale), as_float(knee)
        check_positive("knee", self.knee)

    def log_normaliser(self) -> Scalar:
        return self.count_observed() * jnp.log(2 * self.scale)

    def loss(self, prediction: Array) -> Array:
        return jnp.abs(prediction - self.y) * reciprocal(self.scale)

    def smoothed_loss(self, prediction: Array) -> Array:
        size = self.loss(prediction)
        return jnp.where(size < self.knee, size**2 / (2 * self.knee), size - self.knee / 2)

    def loss_grad(self, prediction: Array) -> Array:
        return jnp.clip((prediction - self.y) / (self.knee * self.scale), -1, 1) / self.scale

    def loss_curvature(self) -> Gram:
        return Gram(reciprocal(self.scale) ** 2 / self.knee, exact=False)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        return prediction - jnp.clip(prediction - self.y, -step / self.scale, step / self.scale)

    def with_starts(self) -> Self:
        scale = with_defaults(
            self.scale, initial=self._noise_scale(), information=self.count_observed()
        )
        return replace(self, scale=scale)
