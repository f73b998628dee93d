"""Gaussian noise on a detector of limited range."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import Real, as_float
from jaxsapg._core.checks import check_broadcasts, check_positive
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator


class ClippedGaussian(Observation):
    """Gaussian noise, where a value at `lower` or `upper` says only that Ax reached that far.

    f(x) = Σᵢ (yᵢ − (Ax)ᵢ)² / 2σᵢ², without the terms in which Ax lies beyond a clipped yᵢ.

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: σ, in the units of y; a number, or an array that broadcasts to y.
        lower: The least value that the detector records, in the units of y.
        upper: The greatest, at which it saturates.
    """

    sigma: Array
    lower: Array
    upper: Array

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        *,
        sigma: ArrayLike,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ):
        super().__init__(y, operator)
        self.sigma, self.lower, self.upper = as_float(sigma), as_float(lower), as_float(upper)
        check_positive("sigma", self.sigma)
        for name in ("sigma", "lower", "upper"):
            check_broadcasts(name, getattr(self, name), self.y.shape)

    def log_normaliser(self) -> Scalar:
        each = jnp.log(self._each(self.sigma)) + math.log(2 * math.pi) / 2
        return jnp.sum(self.masked(jnp.where(self._is_measured, each, 0)))

    @property
    def _is_measured(self) -> Bool[Array, "..."]:
        return (self.y > self._each(self.lower)) & (self.y < self._each(self.upper))

    def _gap(self, prediction: Array) -> Array:
        least = jnp.where(self.y <= self._each(self.lower), 0, -jnp.inf)
        return jnp.clip(
            prediction - self.y, least, jnp.where(self.y >= self._each(self.upper), 0, jnp.inf)
        )

    def loss(self, prediction: Array) -> Array:
        return self._gap(prediction) ** 2 * (0.5 / self._each(self.sigma) ** 2)

    def loss_grad(self, prediction: Array) -> Array:
        return self._gap(prediction) * (1 / self._each(self.sigma) ** 2)

    def loss_curvature(self) -> Gram:
        return Gram(1 / self._each(self.sigma) ** 2, exact=False)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        return prediction - self._gap(prediction) * (step / (step + self._each(self.sigma) ** 2))
