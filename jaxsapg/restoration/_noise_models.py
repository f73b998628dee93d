"""The noise models of `restore`: how each is measured, and the likelihood it leads to."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from jaxsapg._unknown import Parameter, Unknown
from jaxsapg.likelihoods import Gaussian, GaussianMixture, Poisson
from jaxsapg.likelihoods._base import Observation
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._noise import least_noise, noise_level
from jaxsapg.restoration._observed import Observed

_SUSPECT_SIGMAS = 4.0


@dataclasses.dataclass(frozen=True)
class GaussianNoise:
    """`sigma` is the typical noise level, in the image's units; None leaves it to `estimate`."""

    observed: Observed
    sigma: float | None
    keeps_zero: ClassVar[bool] = False

    @staticmethod
    def measure(observed: Observed, sigma: float | None) -> "GaussianNoise":
        if observed.noise_map is not None:
            sigma = float(np.median(observed.seen(observed.noise_map)))
        return GaussianNoise(observed, sigma or _measured(observed))

    def likelihood(self, grid: Grid) -> Observation:
        noise_map = grid.observed.noise_map
        sigma = self._sigma(grid) if noise_map is None else grid.framed(noise_map, offset=False)
        return Gaussian(grid.framed(grid.observed.y), grid.operator(), sigma)

    def start(self, grid: Grid) -> np.ndarray | None:
        """Where iterations begin; None leaves gaps in the image for the model to fill."""
        return grid.framed(grid.observed.start) if grid.observed.mask is None else None

    def levels(self, sigma: float, prediction: np.ndarray) -> np.ndarray | float:
        """The standard deviation of the noise at each pixel."""
        return sigma if self.observed.noise_map is None else self.observed.noise_map

    def _sigma(self, grid: Grid) -> Parameter:
        if self.sigma is None:
            return Unknown(lower=least_noise(self.observed) / grid.units.scale)
        return self.sigma / grid.units.scale


def _measured(observed: Observed) -> float | None:
    sigma = noise_level(observed)
    return None if sigma is None else max(sigma, least_noise(observed))


@dataclasses.dataclass(frozen=True)
class ImpulsiveNoise(GaussianNoise):
    suspect_rate: float
    suspect_sigma: float

    @staticmethod
    def measure(observed: Observed, sigma: float | None) -> "ImpulsiveNoise":
        """Pixels far from their neighbours' median are set aside, for σ and for the start."""
        from scipy import ndimage

        filled = observed.y
        if observed.mask is not None:
            nearest = ndimage.distance_transform_edt(
                ~observed.mask, return_distances=False, return_indices=True
            )
            filled = filled[tuple(nearest)]
        median = ndimage.median_filter(
            filled, 7 if len(observed.space) == 1 else 3, axes=observed.space
        )
        gaps = np.abs(filled - median)
        rough = max(np.median(observed.seen(gaps)) / 0.55, least_noise(observed))
        suspect = gaps > _SUSPECT_SIGMAS * rough
        clean = ~suspect if observed.mask is None else ~suspect & observed.mask
        sigma = sigma or _measured(dataclasses.replace(observed, mask=clean)) or rough
        size = math.sqrt(np.mean(gaps[suspect] ** 2)) if suspect.any() else 0
        guessed = dataclasses.replace(observed, guess=np.where(suspect, median, filled))
        return ImpulsiveNoise(guessed, sigma, max(suspect.mean(), 1e-3), max(size, 6 * sigma))

    def likelihood(self, grid: Grid) -> Observation:
        sigma = self._sigma(grid)
        return GaussianMixture(
            grid.framed(grid.observed.y),
            grid.operator(),
            sigma,
            outlier_sigma=Unknown(self.suspect_sigma / grid.units.scale, lower=5 * sigma),
            outlier_rate=Unknown(min(self.suspect_rate, 0.4), lower=1e-3, upper=0.5),
        )

    def start(self, grid: Grid) -> np.ndarray:
        return grid.framed(grid.observed.start)


@dataclasses.dataclass(frozen=True)
class PoissonNoise(GaussianNoise):
    gain: float
    background: float
    keeps_zero: ClassVar[bool] = True

    @staticmethod
    def counting(observed: Observed, gain: float, background: float) -> "PoissonNoise":
        return PoissonNoise(
            observed, math.sqrt(gain * abs(observed.values.mean())), gain, background
        )

    def likelihood(self, grid: Grid) -> Observation:
        data, scale = grid.framed(grid.observed.y), grid.units.scale
        return Poisson(
            data, grid.operator(), gain=self.gain / scale, background=self.background / scale
        )

    def start(self, grid: Grid) -> np.ndarray | None:
        data = super().start(grid)
        return None if data is None else np.maximum(data - self.background / grid.units.scale, 0)

    def levels(self, sigma: float, prediction: np.ndarray) -> np.ndarray:
        return np.sqrt(self.gain * np.maximum(prediction, self.gain))
