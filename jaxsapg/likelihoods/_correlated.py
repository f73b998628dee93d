"""Stationary, correlated Gaussian noise."""

from __future__ import annotations

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import logarithm, reciprocal
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    scalar_parameter,
    start_of,
    with_defaults,
)
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Fourier, Gram, Operator


class CorrelatedGaussian(Observation):
    """Gaussian noise with a stationary correlation.

    y = Ax + noise with a circulant precision Λ, so f(x) = (y − Ax)ᵀΛ(y − Ax) / 2.

    Args:
        y: Real data with 1 to 3 axes, none of it masked.
        operator: A. Default: the identity.
        spectrum: The noise power at each frequency, in the shape and order of `fftn(y)`; 1
            everywhere is white noise. Λ has the eigenvalues 1 / (σ²·spectrum).
        sigma: σ, in the units of y. Default: unknown.
    """

    spectrum: Parameter
    sigma: Parameter

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
        *,
        spectrum: ArrayLike | Unknown,
    ):
        super().__init__(y, operator)
        self.sigma, self.spectrum = (
            scalar_parameter("sigma", sigma),
            array_parameter("spectrum", spectrum),
        )
        power = start_of(self.spectrum)
        if self.observed is not None:
            raise ValueError("correlated noise needs complete data; remove the Mask")
        if power.shape != self.y.shape or not 1 <= self.y.ndim <= 3:
            raise ValueError(
                f"the spectrum has shape {power.shape} and y {self.y.shape}; they must be "
                "equal, with 1 to 3 axes"
            )
        check_positive("the spectrum", power, "Add a little white noise power to it.")

    def log_normaliser(self) -> Scalar:
        precision = self.loss_curvature()
        log_variance = jnp.sum(precision.basis.diagonal(-logarithm(precision.values)))
        return self.y.size * (log_variance + math.log(2 * math.pi)) / 2

    def loss(self, prediction: Array) -> Array:
        return (prediction - self.y) * self.loss_grad(prediction) / 2

    def loss_grad(self, prediction: Array) -> Array:
        return self.loss_curvature().times(prediction - self.y)

    def loss_curvature(self) -> Gram:
        basis = Fourier(self.y.shape, tuple(range(self.y.ndim)))
        return Gram(reciprocal(self.sigma) ** 2 / basis.stored_half(self.spectrum), basis)

    def with_starts(self) -> Self:
        start = self._noise_scale() / jnp.sqrt(jnp.mean(start_of(self.spectrum)))
        return replace(
            self, sigma=with_defaults(self.sigma, initial=start, information=2 * self.y.size)
        )
