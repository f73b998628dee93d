"""Measurements that have lost their phase."""

from __future__ import annotations

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import abs2, concrete, joined, parts_of, reciprocal, root, squared_norm
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.random import normal
from jaxsapg._core.unknown import Parameter, Unknown, at_starts, scalar_parameter, with_defaults
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator

_POWER_ITERATIONS = 100


class Magnitude(Observation):
    """Noisy magnitudes of linear measurements.

    y = |Ax| + σ·noise, so f(x) = ‖y − |Ax|‖² / 2σ²: phase retrieval. For photon counts pass their
    square roots, whose σ is ½. f is not convex, so results lie near the start. That is a spectral
    estimate, which suits random masks or matrices with about four times as many measurements as x
    has entries; otherwise give a `position`. The data cannot tell the sign of x, or its overall
    phase.

    Args:
        y: The magnitudes, not negative.
        operator: A, with a real or complex output.
        sigma: σ, in the units of y. Default: unknown.
    """

    sigma: Parameter

    def __init__(self, y: ArrayLike, operator: Operator, sigma: ArrayLike | Unknown | None = None):
        super().__init__(y, operator)
        self.sigma = scalar_parameter("sigma", sigma)
        if (known := concrete(self.y)) is not None and np.any(known < 0):
            raise ValueError("magnitudes cannot be negative; raise those that are to 0")

    def log_normaliser(self) -> Scalar:
        return self.count_observed() * jnp.log(self.sigma * math.sqrt(2 * math.pi))

    def _nearest(self, prediction: Array) -> Array:
        """The measured magnitudes with the predicted phases."""
        return prediction * self.y * reciprocal(root(abs2(prediction)))

    def loss(self, prediction: Array) -> Array:
        return ((root(abs2(prediction)) - self.y) * reciprocal(self.sigma)) ** 2 / 2

    def loss_grad(self, prediction: Array) -> Array:
        return (prediction - self._nearest(prediction)) * reciprocal(self.sigma) ** 2

    def loss_curvature(self) -> Gram:
        return Gram(reciprocal(self.sigma) ** 2, exact=False)

    def majorant(self, x: Array) -> Gaussian:
        return recast(self, Gaussian, y=self._nearest(self.operator(x)))

    def with_starts(self) -> Self:
        known = replace(self, operator=at_starts(self.operator))
        misfit = self.masked(jnp.abs(known.operator(known.initial_position())) - self.y)
        start = jnp.sqrt(squared_norm(misfit) / self.count_observed())
        information = 2 * self.count_observed()
        return replace(
            self, sigma=with_defaults(self.sigma, initial=start, information=information)
        )

    def initial_position(self) -> Array:
        """The x that sends most of its power to the bright measurements, scaled to fit."""
        power = self.y**2 * self.count_observed() * reciprocal(squared_norm(self.y))
        weights = power / (power + 1)

        def iterate(_: int, x: Array) -> Array:
            x = self.operator.rough_inverse(weights * self.operator(x))
            return x * reciprocal(jnp.sqrt(squared_norm(x)))

        x = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, normal(jax.random.key(0), self.shape))
        image = self.masked(jnp.abs(self.operator(x)))
        x = x * jnp.sum(image * self.y) * reciprocal(squared_norm(image))
        signal = joined(x) if self.is_complex else x
        signal = signal * jnp.conj(jnp.sign(jnp.sum(signal)))  # so that the mean is positive
        return parts_of(signal) if self.is_complex else signal
