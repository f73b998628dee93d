"""Independent Gaussian noise."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, abs2, reciprocal
from jaxsapg._core.checks import check_broadcasts
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    positive_parameter,
    start_of,
    with_defaults,
)
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Basis, Gram, Operator


class Gaussian(Observation):
    """y = Ax + σ·noise, so f(x) = ‖y − Ax‖² / 2σ².

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: The standard deviation σ of the noise, in the units of y; of complex data, that of
            the real part and of the imaginary part. An array that broadcasts to y gives each
            measurement its own, and may be unknown too. Default: one unknown number.
    """

    sigma: Parameter
    takes_complex: ClassVar[bool] = True

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
    ):
        super().__init__(y, operator)
        self.sigma = positive_parameter("sigma", sigma)
        if (known := start_of(self.sigma)) is not None:
            check_broadcasts("sigma", known, self.y.shape)

    def log_normaliser(self) -> Scalar:
        each = jnp.log(self.sigma) + math.log(2 * math.pi) / 2
        if each.ndim:
            seen = self.masked(jnp.ones(self.y.shape))
            each = jnp.sum(seen * self._each(each)) / jnp.sum(seen)
        return self.count_observed() * each

    def loss(self, prediction: Array) -> Array:
        return abs2((prediction - self.y) * reciprocal(self._each(self.sigma))) / 2

    def loss_grad(self, prediction: Array) -> Array:
        return (prediction - self.y) * reciprocal(self._each(self.sigma)) ** 2

    def loss_curvature(self) -> Gram:
        return Gram(reciprocal(self._each(self.sigma)) ** 2)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        return prediction + (self.y - prediction) * (step / (step + self._each(self.sigma) ** 2))

    def in_basis(self, basis: Basis) -> Self:
        y, operator = self.y, self.operator.in_basis(basis)
        if self.observed is None and self.sigma.ndim == 0:
            y, operator = operator.reduced_data(y)  # transform the data once, not x at every step
        return replace(self, y=y, operator=operator)

    def with_starts(self) -> Self:
        sigma = with_defaults(self.sigma, initial=self._noise_scale())
        sigma = with_defaults(sigma, information=2 * self.count_observed() / start_of(sigma).size)
        return replace(self, sigma=sigma)
