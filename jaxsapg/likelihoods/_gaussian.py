"""Independent Gaussian noise."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, abs2
from jaxsapg._core.checks import check_broadcasts
from jaxsapg._core.modules import build, replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    positive_parameter,
    scalar_parameter,
    with_defaults,
)
from jaxsapg.likelihoods._base import Observation
from jaxsapg.operators import Gram, Identity, Operator
from jaxsapg.operators._base import compose
from jaxsapg.operators._gram import Basis


class Gaussian(Observation):
    """y = Ax + σ·noise, so f(x) = ‖y − Ax‖² / 2σ².

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: The standard deviation σ of the noise, in the units of y; of complex data, that of
            the real part and of the imaginary part. An array that broadcasts to y gives each
            measurement its own. Default: one unknown number.
    """

    sigma: Parameter
    _has_prox: ClassVar[bool] = True
    _takes_complex: ClassVar[bool] = True

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
    ):
        self._set_data(y, operator)
        check = scalar_parameter if isinstance(sigma, Unknown) else positive_parameter
        self.sigma = check("sigma", sigma)
        if not isinstance(self.sigma, Unknown):
            check_broadcasts("sigma", self.sigma, self.y.shape)

    @staticmethod
    def _like(other: Observation, sigma: Array) -> "Gaussian":
        """The same measurements with Gaussian noise, and without the checks of `__init__`."""
        return build(
            Gaussian, y=other.y, operator=other.operator, observed=other.observed, sigma=sigma
        )

    def log_normaliser(self) -> Scalar:
        each = jnp.log(self.sigma) + math.log(2 * math.pi) / 2
        if each.ndim:
            seen = self._masked(jnp.ones(self.y.shape))
            each = jnp.sum(seen * each) / jnp.sum(seen)
        return self._count() * each

    def _loss(self, prediction: Array) -> Array:
        return abs2(prediction - self.y) * (0.5 / self.sigma**2)

    def _loss_grad(self, prediction: Array) -> Array:
        return (prediction - self.y) * (1 / self.sigma**2)

    def _loss_curvature(self) -> Gram:
        return Gram(1 / self.sigma**2)

    def _loss_prox(self, prediction: Array, step: Real) -> Array:
        return prediction + (self.y - prediction) * (step / (step + self.sigma**2))

    def _in_basis(self, basis: Basis) -> Self:
        y, factors = self.y, self.operator._from_coordinates(basis)._factors()
        # ‖y − Qv‖ = ‖Qᵀy − v‖: transform the data once instead of the signal at every step.
        white = self.observed is None and self.sigma.ndim == 0
        while white and factors and factors[0]._orthogonal:
            y, factors = factors[0].adjoint(y), factors[1:]
        return replace(self, y=y, operator=compose(Identity(y.shape), *factors))

    def _with_starts(self) -> Self:
        start = self._noise_scale()
        sigma = with_defaults(self.sigma, initial=start, _information=2 * self._count())
        return replace(self, sigma=sigma)
