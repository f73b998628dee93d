"""Photon counts behind an absorbing object."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, concrete
from jaxsapg._core.checks import check_broadcasts, check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator

_DEVIATIONS, _NEWTON_STEPS = 4.0, 6


class Transmission(Observation):
    """Photon counts behind an absorbing object.

    yᵢ is Poisson with the mean μᵢ = flux·exp(−(Ax)ᵢ): X-ray tomography from its raw counts.
    f(x) = Σᵢ μᵢ − yᵢ − yᵢ·log(μᵢ/yᵢ), which is convex. Langevin samplers continue it as a parabola
    where μ exceeds y by more than four standard deviations. MAP estimates use f itself.

    Args:
        y: The counts, which may be 0.
        operator: A, such as a `Radon`. x is then the attenuation per pixel.
        flux: The mean count with no object: a number, an array that broadcasts to y, or an
            `Unknown` with a start.
    """

    flux: Parameter
    is_smooth: ClassVar[bool] = False

    def __init__(self, y: ArrayLike, operator: Operator | None, flux: ArrayLike | Unknown):
        super().__init__(y, operator)
        self.flux = array_parameter("flux", flux)
        check_positive("flux", start_of(self.flux))
        check_broadcasts("flux", start_of(self.flux), self.y.shape)
        if (known := concrete(self.y)) is not None and np.any(known < 0):
            raise ValueError("counts cannot be negative; pass them before any logarithm is taken")

    def log_normaliser(self) -> Scalar:
        return jnp.sum(gammaln(self.y + 1) + self.y - xlogy(self.y, self.y))

    @property
    def _ceiling(self) -> Array:
        return self.y + _DEVIATIONS * (jnp.sqrt(self.y) + 1)

    def _depth(self, counts: Array) -> Array:
        """The prediction at which the mean is this many counts."""
        return jnp.log(self._each(self.flux) / counts)

    def loss(self, prediction: Array) -> Array:
        # From log(μ/y), since with many photons the terms of f nearly cancel.
        excess = self._depth(jnp.where(self.y > 0, self.y, 1)) - prediction
        return jnp.where(self.y > 0, self.y * (jnp.expm1(excess) - excess), jnp.exp(excess))

    def smoothed_loss(self, prediction: Array) -> Array:
        beyond = jnp.maximum(self._depth(self._ceiling) - prediction, 0)
        parabola = beyond * (self._ceiling * (1 + beyond / 2) - self.y)
        return self.loss(prediction + beyond) + parabola

    def loss_curvature(self) -> Gram:
        return Gram(self._ceiling, exact=False)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        # For u = log(step·μ) the condition is eᵘ + u = z, and Newton's method falls to its root.
        origin = jnp.log(step * self._each(self.flux))
        z = origin - prediction + step * self.y
        u = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
        for _ in range(_NEWTON_STEPS):
            u -= (jnp.exp(u) + u - z) / (jnp.exp(u) + 1)
        return origin - u

    def initial_position(self) -> Array:
        depths = self.masked(self._depth(self.y + 0.5))
        return Observation.initial_position(replace(self, y=depths))
