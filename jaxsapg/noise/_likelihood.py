"""Gaussian noise that is correlated, and whose level varies from pixel to pixel."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxsapg._core.arrays import as_float, as_number, lifted
from jaxsapg._core.patches import channels_back, channels_last
from jaxsapg._core.spectra import axis_frequencies, matrix_function
from jaxsapg.likelihoods import Observation
from jaxsapg.noise._bands import Spectrum
from jaxsapg.operators import Fourier, Gram, Operator

# No frequency is trusted as if it had less than this share of the mean noise power.
_LEAST_POWER = 0.02


class DetectorNoise(Observation):
    """f(x) = zᵀΛz / 2, where z = (Ax − y)/σ at the observed pixels and 0 at the others.

    Λ is circulant in space, with one matrix over the channels at each frequency.
    """

    sigma: Array
    precision: Float[Array, "*modes channels channels"]
    basis: Fourier
    stiffest: Array
    log_determinant: Scalar

    def __init__(
        self,
        y: np.ndarray,
        operator: Operator | None,
        sigma: np.ndarray | float,
        spectrum: Spectrum,
        channel_axis: int | None,
    ):
        super().__init__(y, operator)
        self.sigma = lifted(as_float(sigma), y.ndim)
        space = tuple(
            a for a in range(y.ndim) if channel_axis is None or a != channel_axis % y.ndim
        )
        self.basis = Fourier(y.shape, space)
        cycles = axis_frequencies(tuple(y.shape[axis] for axis in space), half=True)
        precision = matrix_function(spectrum.at(cycles), -1, _LEAST_POWER)
        values = np.linalg.eigvalsh(precision)
        self.precision, self.stiffest = as_number(precision), self._channels_back(values[..., -1:])
        self.log_determinant = jnp.mean(self.basis.diagonal(self._channels_back(np.log(values))))

    def log_normaliser(self) -> Scalar:
        each = jnp.log(self.sigma) + (math.log(2 * math.pi) - self.log_determinant) / 2
        return jnp.sum(self.masked(jnp.broadcast_to(each, self.y.shape)))

    def loss(self, prediction: Array) -> Array:
        return (prediction - self.y) * self.loss_grad(prediction) / 2

    def loss_grad(self, prediction: Array) -> Array:
        modes = self.basis.analyse(self.masked(prediction - self.y) / self.sigma)
        last = channels_last(modes, self._channel)
        weighted = self._channels_back(
            jnp.sum(lifted(self.precision, last.ndim + 1) * last[..., None, :], -1)
        )
        return self.basis.synthesise(weighted) / self.sigma

    def loss_curvature(self) -> Gram:
        if self.observed is None and self.sigma.ndim == 0:
            return Gram(self.stiffest / self.sigma**2, self.basis, exact=self._channel is None)
        return Gram(jnp.max(self.stiffest) / jnp.min(self.sigma) ** 2, exact=False)

    def curvature(self) -> Gram:
        return self.operator.pull_back(self.loss_curvature())

    @property
    def _channel(self) -> int | None:
        return next((a for a in range(len(self.basis.shape)) if a not in self.basis.axes), None)

    def _channels_back(self, last: Array | np.ndarray) -> Array:
        return channels_back(as_number(last), self._channel)
