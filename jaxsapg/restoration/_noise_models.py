"""The noise models of `restore`, and the likelihood that each leads to."""

import abc
import dataclasses
import math
from typing import Self

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg._core.unknown import Unknown
from jaxsapg.likelihoods import ClippedGaussian, Gaussian, GaussianMixture, Observation
from jaxsapg.noise import Detector
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._grid import Grid


@dataclasses.dataclass(frozen=True)
class NoiseModel(abc.ABC):
    """`detector` is None where the image cannot show its noise, which leaves σ to `estimate`."""

    detector: Detector | None

    @property
    def sigma(self) -> float | None:
        return None if self.detector is None else self.detector.sigma

    @abc.abstractmethod
    def likelihood(self, grid: Grid) -> Observation:
        """The data term of the MAP estimate."""

    def simplified(self, observed: Observed) -> Self:
        """The noise under which chains are run."""
        return self

    def scaled(self, factor: float) -> Self:
        assert self.detector is not None
        return dataclasses.replace(self, detector=self.detector.scaled(factor))

    def start(self, grid: Grid) -> np.ndarray | None:
        """Where iterations begin; None leaves gaps in the image for the model to fill."""
        return grid.framed(grid.observed.start) if grid.observed.mask is None else None

    def levels(self, observed: Observed) -> np.ndarray | float:
        """The standard deviation of the noise at each pixel of the image, or of patches of it."""
        assert self.detector is not None
        if observed.noise_map is not None:
            return observed.noise_map
        if not self.detector.counts_photons:
            return self.detector.per_channel(self.detector.read_noise, observed.y.ndim)
        return self.detector.local_std(observed.y, observed.mask)


@dataclasses.dataclass(frozen=True)
class GaussianNoise(NoiseModel):
    """Noise that is taken to be Gaussian, whatever its level and correlation.

    The data term is Σ (yᵢ − (Ax)ᵢ)² / 2σσᵢ. With 1/σᵢ² one weight θ would flatten whatever is
    bright, whose contrast grows with its noise; and with the correlations the prior would have to
    be right about the finest detail, which it is not. `refine` accounts for both. Photon counts
    get this term too: under their own likelihood the zeros pull a dim scene down.
    """

    def simplified(self, observed: Observed) -> Self:
        """White noise of the same power, under which chains mix as fast at every pixel."""
        return dataclasses.replace(
            self, detector=self.detector and white(observed, self.detector.sigma)
        )

    def likelihood(self, grid: Grid) -> Observation:
        image, units, detector = grid.observed, grid.units, self.detector
        if detector is None:
            least = Unknown(lower=image.least_noise / units.scale)
            return Gaussian(grid.framed(image.y), grid.operator(), least)
        sigma: np.ndarray | float = detector.sigma / units.scale
        if image.noise_map is not None:
            sigma = grid.framed(image.noise_map, offset=False)
        elif self._is_uneven:
            levels = np.broadcast_to(self.levels(image), image.y.shape)
            sigma = grid.framed(np.sqrt(detector.sigma * levels), offset=False)
        return self.with_sigma(grid, sigma)

    def framed_levels(self, grid: Grid) -> np.ndarray | float:
        """`levels` over the grid and in the model's units; one number if they are all equal."""
        levels = self.levels(grid.observed)
        if np.ptp(levels) == 0:
            return float(np.max(levels)) / grid.units.scale
        return grid.framed(np.broadcast_to(levels, grid.observed.y.shape), offset=False)

    def with_sigma(self, grid: Grid, sigma: np.ndarray | float) -> Observation:
        """The data term with these standard deviations, in the model's units."""
        image, units, detector = grid.observed, grid.units, self.detector
        assert detector is not None
        data, operator = grid.framed(image.y), grid.operator()
        # With no blur the estimate stays within the data's range, and bounds would change nothing.
        if image.psf is None or (detector.lower is None and detector.upper is None):
            return Gaussian(data, operator, sigma)
        lower = -math.inf if detector.lower is None else units.to_model(detector.lower)
        upper = math.inf if detector.upper is None else units.to_model(detector.upper)
        return ClippedGaussian(data, operator, sigma=sigma, lower=lower, upper=upper)

    @property
    def _is_uneven(self) -> bool:
        assert self.detector is not None
        # Correlated channels owe their different levels to the mixing of one noise.
        has_own_channels = self.detector.spectrum is None and np.ptp(self.detector.read_noise) > 0
        return bool(self.detector.counts_photons or has_own_channels)


@dataclasses.dataclass(frozen=True)
class ImpulsiveNoise(NoiseModel):
    suspect_rate: float
    suspect_sigma: float

    def likelihood(self, grid: Grid) -> Observation:
        assert self.sigma is not None
        sigma = self.sigma / grid.units.scale
        return GaussianMixture(
            grid.framed(grid.observed.y),
            grid.operator(),
            sigma,
            outlier_sigma=Unknown(self.suspect_sigma / grid.units.scale, lower=5 * sigma),
            outlier_rate=Unknown(min(self.suspect_rate, 0.4), lower=1e-3, upper=0.5),
        )

    def start(self, grid: Grid) -> np.ndarray:
        return grid.framed(grid.observed.start)
