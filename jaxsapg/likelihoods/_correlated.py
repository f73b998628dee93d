"""Stationary, correlated Gaussian noise."""

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, with_defaults
from jaxsapg.likelihoods._base import Observation
from jaxsapg.operators import Gram, Operator
from jaxsapg.operators._fourier_basis import Fourier


class CorrelatedGaussian(Observation):
    """y = Ax + noise with a circulant precision Λ, so f(x) = (y − Ax)ᵀΛ(y − Ax) / 2.

    Args:
        y: Real data with 1 to 3 axes, none of it masked.
        operator: A. Default: the identity.
        spectrum: The noise power at each frequency, in the shape and order of `fftn(y)`; 1
            everywhere is white noise. Λ has the eigenvalues 1 / (σ²·spectrum).
        sigma: σ, in the units of y. Default: unknown.
    """

    spectrum: Array
    sigma: Parameter

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
        *,
        spectrum: ArrayLike,
    ):
        self._set_data(y, operator)
        self.sigma, self.spectrum = scalar_parameter("sigma", sigma), as_float(spectrum)
        if self.observed is not None:
            raise ValueError("correlated noise needs complete data; remove the Mask")
        if self.spectrum.shape != self.y.shape or not 1 <= self.y.ndim <= 3:
            raise ValueError(
                f"the spectrum has shape {self.spectrum.shape} and y {self.y.shape}; they must be "
                "equal, with 1 to 3 axes"
            )
        check_positive("the spectrum", self.spectrum, "Add a little white noise power to it.")

    def log_normaliser(self) -> Scalar:
        precision = self._loss_curvature()
        log_variance = jnp.sum(precision.basis.diagonal(-jnp.log(precision.values)))
        return self.y.size * (log_variance + math.log(2 * math.pi)) / 2

    def _loss(self, prediction: Array) -> Array:
        return (prediction - self.y) * self._loss_grad(prediction) / 2

    def _loss_grad(self, prediction: Array) -> Array:
        return self._loss_curvature()._times(prediction - self.y)

    def _loss_curvature(self) -> Gram:
        basis = Fourier(self.y.shape, tuple(range(self.y.ndim)))
        return Gram(1 / (self.sigma**2 * basis.stored_half(self.spectrum)), basis)

    def _with_starts(self) -> Self:
        start = self._noise_scale() / jnp.sqrt(jnp.mean(self.spectrum))
        return replace(
            self, sigma=with_defaults(self.sigma, initial=start, _information=2 * self.y.size)
        )
