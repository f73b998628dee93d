"""White Gaussian noise."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._arrays import abs2
from jaxsapg._unknown import Parameter, Unknown, scalar_parameter, replace, with_defaults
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
            the real part and of the imaginary part. Default: unknown.
    """

    sigma: Parameter
    _has_prox: ClassVar[bool] = True

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
    ):
        self._set_data(y, operator)
        self.sigma = scalar_parameter("sigma", sigma)

    def log_normaliser(self) -> Scalar:
        return self._count() * (jnp.log(self.sigma) + math.log(2 * math.pi) / 2)

    def _loss(self, prediction: Array) -> Array:
        return abs2(prediction - self.y) * (0.5 / self.sigma**2)

    def _loss_grad(self, prediction: Array) -> Array:
        return (prediction - self.y) * (1 / self.sigma**2)

    def _loss_curvature(self) -> Gram:
        return Gram(1 / self.sigma**2)

    def _loss_prox(self, prediction: Array, step: ArrayLike) -> Array:
        return prediction + (self.y - prediction) * (step / (step + self.sigma**2))

    def _in_basis(self, basis: Basis) -> Self:
        y, factors = self.y, self.operator._from_coordinates(basis)._factors()
        # ‖y − Qv‖ = ‖Qᵀy − v‖: transform the data once instead of the signal at every step.
        while self.observed is None and factors and factors[0]._orthogonal:
            y, factors = factors[0].adjoint(y), factors[1:]
        return replace(self, y=y, operator=compose(Identity(y.shape), *factors))

    def _with_starts(self) -> Self:
        start = noise_scale(self.y, self.observed)
        sigma = with_defaults(self.sigma, initial=start, _information=2 * self._count())
        return replace(self, sigma=sigma)


def noise_scale(y: Array, observed: Array | None) -> Scalar:
    """A rough σ from second differences of neighbouring data, which remove most of the signal."""
    values = y.ravel()
    if values.size < 3:
        return jnp.ones(())
    seen = jnp.ones(y.size, bool) if observed is None else observed.ravel()
    usable = seen[2:] & seen[1:-1] & seen[:-2]
    spread = jnp.sum(usable * jnp.abs(jnp.diff(values, 2))) / jnp.maximum(jnp.sum(usable), 1)
    fallback = jnp.where(jnp.any(values != 0), 0.1 * jnp.max(jnp.abs(values)), 1)
    return jnp.where(spread > 0, spread * math.sqrt(math.pi / 12), fallback)
