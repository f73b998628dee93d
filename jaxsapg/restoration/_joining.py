"""Joining blurred or incomplete data with a scene, so that what is left to do is denoising."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, as_float
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import patch_blur, patch_covariance, radii
from jaxsapg.likelihoods import Observation
from jaxsapg.noise import Detector
from jaxsapg.operators import Gram
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._patch_denoiser import Noisy

# Of the data's precision. With more, noise that has been removed would count as data.
_MOST_TRUST = 0.05
# The preconditioner is exact but for the frame, any gaps and an uneven noise level.
_ITERATIONS, _UNEVEN_ITERATIONS = 4, 20
_LEVELS = 8


class Round(NamedTuple):
    """Both are in units of a typical step between the scene's pixels."""

    # The precision that the scene so far is given beside the data.
    trust: float
    # The variance of that scene's error.
    error: float


@dataclasses.dataclass(frozen=True)
class Joiner:
    """`sigma` and the typical `step` are in the model's units, and `first` is a first scene."""

    grid: Grid
    likelihood: Observation
    sigma: np.ndarray | float
    detector: Detector
    step: float
    first: np.ndarray

    def joined(self, x: np.ndarray, trust: float) -> np.ndarray:
        """The minimiser of the data term plus trust·‖u − x‖² / 2·step²."""
        is_even = self.grid.observed.mask is None and np.ndim(self.sigma) == 0
        iterations = np.int32(_ITERATIONS if is_even else _UNEVEN_ITERATIONS)
        return np.asarray(
            _newton_step(self.likelihood, x, np.float32(trust / self.step**2), iterations)
        )

    def noisy(self, x: np.ndarray, now: Round) -> Noisy:
        """The joined scene, with its error as the noise."""
        observed, variances = self.grid.observed, np.square(self.sigma)
        share = 1.0 if observed.mask is None else observed.mask.mean()
        trust = min(now.trust / self.step**2, _MOST_TRUST / np.mean(variances))
        error = now.error * self.step**2

        def spectra(variance: Any) -> tuple[np.ndarray, np.ndarray]:
            """Of what is left of noise with this variance, and of the scene's error."""
            precision = share * self._blur / variance
            total = (precision + trust) ** 2
            return precision * self._noise_power / total, error * trust**2 / total

        of_noise, of_scene = spectra(np.mean(variances))
        if observed.psf is None and observed.mask is not None:
            level = np.where(observed.mask, variances, error)
            of_noise, of_scene = (
                share * np.mean(variances) * self._noise_power,
                (1 - share) * error * self._blur,
            )
        else:
            tried = np.geomspace(np.min(variances), np.max(variances), _LEVELS)
            level = np.interp(variances, tried, [np.mean(np.add(*spectra(v))) for v in tried])

        def correlation(sides: Shape) -> np.ndarray:
            noise, scene = (
                patch_covariance(p[..., None, None], sides) for p in (of_noise, of_scene)
            )
            both = np.kron(noise, self.detector.channel_correlation) + np.kron(scene, self._between)
            return both / np.mean(of_noise + of_scene)

        return Noisy(self.joined(x, trust * self.step**2), np.sqrt(level), correlation)

    @functools.cached_property
    def _blur(self) -> np.ndarray:
        return patch_blur(self.grid.observed.psf, len(self.grid.observed.space))

    @functools.cached_property
    def _noise_power(self) -> np.ndarray:
        return self.detector.power(radii(self._blur.shape))

    @functools.cached_property
    def _between(self) -> np.ndarray:
        """The correlation of the channels' errors, for which that of their details stands in."""
        observed = self.grid.observed
        steps = channels_last(np.diff(self.first, axis=observed.space[-1]), observed.channel_axis)
        steps = steps.reshape(-1, steps.shape[-1])
        products = steps.T @ steps + 1e-12 * np.eye(steps.shape[1])
        return products / np.mean(np.diag(products))


@eqx.filter_jit
def _newton_step(likelihood: Observation, x: Any, weight: Any, iterations: Any) -> Array:
    """Towards the minimiser of f(u) + weight·‖u − x‖²/2, by preconditioned conjugate gradients."""
    x = as_float(x)
    slope, curvature = jax.linearize(likelihood.grad, x)
    bound = likelihood.curvature() + Gram(weight)
    move, _ = jax.scipy.sparse.linalg.cg(
        lambda v: curvature(v) + weight * v,
        slope,
        M=lambda v: bound.times(v, lambda values: 1 / values),
        maxiter=iterations,
    )
    return x - move
