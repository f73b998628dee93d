"""Photon noise."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, as_float, concrete
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive, check_spans
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator

_FLOOR_SHARE = 0.1


class Poisson(Observation):
    """Photon counts.

    y / gain is Poisson with mean μ / gain, where μ = Ax + background and x ≥ 0.
    f(x) = Σᵢ (μᵢ − yᵢ − yᵢ·log(μᵢ/yᵢ)) / gain. Its curvature grows without bound as μ → 0, so
    Langevin samplers continue it below `floor` as a Gaussian of variance gain·floor. MAP estimates
    and `proximal_mala` use f itself.

    Args:
        y: The data, not negative.
        operator: A. Default: the identity.
        background: The mean of y without a source, in the units of y; a number, an array or an
            `Unknown` with a start.
        gain: Units of y per photon.
        floor: In the units of y. Default: a tenth of the mean of y, or the background if larger.
    """

    background: Parameter
    gain: Scalar
    floor: Scalar
    is_smooth: ClassVar[bool] = False

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        *,
        background: ArrayLike | Unknown = 0.0,
        gain: ArrayLike = 1.0,
        floor: ArrayLike | None = None,
    ):
        super().__init__(y, operator)
        self.background, self.gain = array_parameter("background", background), as_float(gain)
        level = start_of(self.background)
        check_finite("background", level)
        check_broadcasts("background", level, self.y.shape)
        check_positive("gain", self.gain)
        for name, values in (("the data", self.y), ("background", level)):
            if (known := concrete(values)) is not None and np.any(known < 0):
                raise ValueError(
                    f"with photon noise {name} cannot be negative; do not subtract the "
                    "background from the data, but state it"
                )
        mean = jnp.maximum(jnp.sum(self.y), self.gain) / self.count_observed()
        default = jnp.maximum(_FLOOR_SHARE * mean, jnp.min(level))
        self.floor = default if floor is None else as_float(floor)
        check_positive("floor", self.floor)
        check_spans(self.y.shape, gain=self.gain, floor=self.floor)

    def log_normaliser(self) -> Scalar:
        photons = self.y / self.gain
        return jnp.sum(gammaln(photons + 1) + photons - xlogy(photons, photons))

    @property
    def is_non_negative(self) -> bool:
        return True

    def _deviance(self, mean: Array) -> Array:
        ratio = jnp.maximum(mean, 0) / jnp.where(self.y > 0, self.y, 1)
        return (mean - self.y - xlogy(self.y, ratio)) / self.gain

    def loss(self, prediction: Array) -> Array:
        return self._deviance(prediction + self._each(self.background))

    def smoothed_loss(self, prediction: Array) -> Array:
        mean = prediction + self._each(self.background)
        above = jnp.maximum(mean, self.floor)
        below = (mean - above) * (mean + above - 2 * self.y) / (2 * self.floor * self.gain)
        return self._deviance(above) + below

    def loss_grad(self, prediction: Array) -> Array:
        mean = prediction + self._each(self.background)
        return (mean - self.y) / (self.gain * jnp.maximum(mean, self.floor))

    def loss_curvature(self) -> Gram:
        # Just above the floor the curvature is y/(gain·floor²), where y is the floor plus noise.
        excess = 1 + jnp.sqrt(self.gain / self.floor)
        return Gram(excess / (self.gain * self.floor), exact=False)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        rate = step / self.gain
        shifted = prediction + self._each(self.background) - rate
        root = jnp.sqrt(shifted**2 + 4 * rate * self.y)
        # The two forms of the quadratic's root, each where it does not cancel.
        small = 2 * rate * self.y / jnp.where(shifted < 0, root - shifted, 1)
        return jnp.where(shifted < 0, small, (shifted + root) / 2) - self._each(self.background)

    def initial_position(self) -> Array:
        offset = self.operator.rough_inverse(
            jnp.broadcast_to(self._each(self.background), self.y.shape)
        )
        return jnp.maximum(super().initial_position() - offset, 0)
