"""Heavy-tailed noise: Gaussian, with a random precision at each measurement."""

from __future__ import annotations

import abc
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import as_float, concrete, reciprocal
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, start_of, with_defaults
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator


class ScaleMixture(Observation):
    sigma: Parameter

    def __init__(self, y: ArrayLike, operator: Operator | None, sigma: ArrayLike | Unknown | None):
        super().__init__(y, operator)
        self.sigma = scalar_parameter("sigma", sigma)

    @abc.abstractmethod
    def _mean_precision(self, residual: Array) -> Array:
        """The posterior mean of each measurement's precision."""

    def loss_grad(self, prediction: Array) -> Array:
        return (prediction - self.y) * self._mean_precision(prediction - self.y)

    def majorant(self, x: Array) -> Gaussian:
        precision = self._mean_precision(self.operator(x) - self.y)  # one E-step of EM
        return recast(self, Gaussian, sigma=jax.lax.rsqrt(precision))


class GaussianMixture(ScaleMixture):
    """Each measurement has Gaussian noise of level `sigma` or, as an outlier, of `outlier_sigma`.

    f(x) = −Σᵢ log((1 − β)·N(rᵢ; 0, κ₁²) + β·N(rᵢ; 0, κ₂²)) with r = y − Ax. It is not convex, so
    start from a signal that ignores the outliers, such as a median filter's output.

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: κ₁, in the units of y. Default: unknown.
        outlier_sigma: κ₂, the larger of the two. Default: unknown.
        outlier_rate: β, between 0 and 1. Default: unknown.
    """

    outlier_sigma: Parameter
    outlier_rate: Parameter

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
        *,
        outlier_sigma: ArrayLike | Unknown | None = None,
        outlier_rate: ArrayLike | Unknown | None = None,
    ):
        super().__init__(y, operator, sigma)
        self.outlier_sigma = scalar_parameter("outlier_sigma", outlier_sigma)
        rate = scalar_parameter("outlier_rate", outlier_rate)
        self.outlier_rate = with_defaults(rate, initial=0.2, lower=1e-6, upper=0.95)
        if (known := concrete(start_of(self.outlier_rate))) is not None and np.any(known >= 1):
            raise ValueError(f"outlier_rate is a probability below 1, not {known}")

    def outlier_probability(self, x: ArrayLike) -> Array:
        """For each measurement, the probability that it is an outlier if the signal is x."""
        residual = self.operator(as_float(x)) - self.y
        return self.masked(jax.nn.sigmoid(self._log_odds(residual)))

    def log_normaliser(self) -> Scalar:
        return self.count_observed() * jnp.asarray(math.log(2 * math.pi) / 2)

    def _log_densities(self, residual: Array) -> tuple[Array, Array]:
        def weighted(share: Array, sigma: Array) -> Array:
            return jnp.log(share * reciprocal(sigma)) - (residual * reciprocal(sigma)) ** 2 / 2

        rate = self.outlier_rate
        return weighted(1 - rate, self.sigma), weighted(rate, self.outlier_sigma)

    def _log_odds(self, residual: Array) -> Array:
        usual, outlier = self._log_densities(residual)
        return outlier - usual

    def loss(self, prediction: Array) -> Array:
        return -jnp.logaddexp(*self._log_densities(prediction - self.y))

    def _mean_precision(self, residual: Array) -> Array:
        odds = self._log_odds(residual)
        return jax.nn.sigmoid(-odds) / self.sigma**2 + jax.nn.sigmoid(odds) / self.outlier_sigma**2

    def loss_curvature(self) -> Gram:
        return Gram(reciprocal(jnp.minimum(self.sigma, self.outlier_sigma)) ** 2, exact=False)

    def with_starts(self) -> Self:
        rough = self._noise_scale()
        sigma = with_defaults(
            self.sigma, initial=0.6 * rough, information=2 * self.count_observed()
        )
        return replace(
            self, sigma=sigma, outlier_sigma=with_defaults(self.outlier_sigma, initial=2 * rough)
        )


class StudentT(ScaleMixture):
    """Heavy-tailed noise.

    y = Ax + σ·t, with t from Student's distribution; `degrees=1` is Cauchy noise.
    f(x) = (ν + 1)/2 · Σᵢ log(1 + rᵢ²/νσ²) with r = y − Ax. It is not convex.

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: The scale σ, in the units of y. Default: unknown.
        degrees: The degrees of freedom ν, or `Unknown()`.
    """

    degrees: Parameter

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
        *,
        degrees: float | Unknown = 3.0,
    ):
        super().__init__(y, operator, sigma)
        self.degrees = with_defaults(scalar_parameter("degrees", degrees), initial=3.0)

    def log_normaliser(self) -> Scalar:
        nu = self.degrees
        each = (
            gammaln(nu / 2) - gammaln((nu + 1) / 2) + jnp.log(jnp.sqrt(nu * math.pi) * self.sigma)
        )
        return self.count_observed() * each

    def loss(self, prediction: Array) -> Array:
        nu = self.degrees
        return (nu + 1) / 2 * jnp.log1p(((prediction - self.y) * reciprocal(self.sigma)) ** 2 / nu)

    def _mean_precision(self, residual: Array) -> Array:
        inverse = reciprocal(self.sigma)
        return (self.degrees + 1) / (self.degrees + (residual * inverse) ** 2) * inverse**2

    def loss_curvature(self) -> Gram:
        return Gram(self._mean_precision(jnp.zeros(())), exact=False)

    def with_starts(self) -> Self:
        start, information = 0.5 * self._noise_scale(), 2 * self.count_observed()
        return replace(
            self, sigma=with_defaults(self.sigma, initial=start, information=information)
        )
