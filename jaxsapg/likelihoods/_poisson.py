"""Photon noise."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, as_float, concrete
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive
from jaxsapg.likelihoods._base import Observation
from jaxsapg.operators import Gram, Operator

_FLOOR_SHARE = 0.1


class Poisson(Observation):
    """y / gain is Poisson with mean μ / gain, where μ = Ax + background and x ≥ 0.

    f(x) = Σᵢ (μᵢ − yᵢ − yᵢ·log(μᵢ/yᵢ)) / gain. Its curvature grows without bound as μ → 0, so
    Langevin samplers continue it below `floor` as a Gaussian of variance gain·floor. MAP estimates
    and `proximal_mala` use f itself.

    Args:
        y: The data, not negative.
        operator: A. Default: the identity.
        background: The mean of y without a source, in the units of y; a number or an array.
        gain: Units of y per photon.
        floor: In the units of y. Default: a tenth of the mean of y, or the background if larger.
    """

    background: Array
    gain: Scalar
    floor: Scalar
    _smooth: ClassVar[bool] = False
    _has_prox: ClassVar[bool] = True

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        *,
        background: ArrayLike = 0.0,
        gain: ArrayLike = 1.0,
        floor: ArrayLike | None = None,
    ):
        self._set_data(y, operator)
        self.background, self.gain = as_float(background), as_float(gain)
        check_finite("background", self.background)
        check_broadcasts("background", self.background, self.y.shape)
        check_positive("gain", self.gain)
        for name, values in (("the data", self.y), ("background", self.background)):
            if (known := concrete(values)) is not None and np.any(known < 0):
                raise ValueError(
                    f"with photon noise {name} cannot be negative; do not subtract the "
                    "background from the data, but state it"
                )
        mean = jnp.maximum(jnp.sum(self.y), self.gain) / self._count()
        default = jnp.maximum(_FLOOR_SHARE * mean, jnp.min(self.background))
        self.floor = default if floor is None else as_float(floor)
        check_positive("floor", self.floor)

    def log_normaliser(self) -> Scalar:
        photons = self.y / self.gain
        return jnp.sum(gammaln(photons + 1) + photons - xlogy(photons, photons))

    @property
    def _non_negative(self) -> bool:
        return True

    def _deviance(self, mean: Array) -> Array:
        ratio = jnp.maximum(mean, 0) / jnp.where(self.y > 0, self.y, 1)
        return (mean - self.y - xlogy(self.y, ratio)) / self.gain

    def _loss(self, prediction: Array) -> Array:
        return self._deviance(prediction + self.background)

    def _sampled_loss(self, prediction: Array) -> Array:
        mean = prediction + self.background
        above = jnp.maximum(mean, self.floor)
        below = (mean - above) * (mean + above - 2 * self.y) / (2 * self.floor * self.gain)
        return self._deviance(above) + below

    def _loss_grad(self, prediction: Array) -> Array:
        mean = prediction + self.background
        return (mean - self.y) / (self.gain * jnp.maximum(mean, self.floor))

    def _loss_curvature(self) -> Gram:
        # Just above the floor the curvature is y/(gain·floor²), where y is the floor plus noise.
        excess = 1 + jnp.sqrt(self.gain / self.floor)
        return Gram(excess / (self.gain * self.floor), exact=False)

    def _loss_prox(self, prediction: Array, step: Real) -> Array:
        rate = step / self.gain
        shifted = prediction + self.background - rate
        root = jnp.sqrt(shifted**2 + 4 * rate * self.y)
        # The two forms of the quadratic's root, each where it does not cancel.
        small = 2 * rate * self.y / jnp.where(shifted < 0, root - shifted, 1)
        return jnp.where(shifted < 0, small, (shifted + root) / 2) - self.background

    def _initial_position(self) -> Array:
        offset = self.operator._rough_inverse(jnp.broadcast_to(self.background, self.y.shape))
        return jnp.maximum(super()._initial_position() - offset, 0)
