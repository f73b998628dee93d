"""Restoring with a prior that is learned from the image.

Without a blur or gaps that is denoising. Otherwise each round joins the data with the scene so far,
works out the spectrum of the error that this leaves, and removes that error as noise.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import patch_covariance, radii, transfer_power
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.priors import PatchMixture, Quadratic
from jaxsapg.restoration._estimator import Estimate, Estimator, Solved
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._groups import Grouping
from jaxsapg.restoration._patch_denoiser import Noisy, PatchDenoiser
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._risk import nudged
from jaxsapg.solvers import solve_map


class _Round(NamedTuple):
    """Both are relative to the squared size of a typical step between the scene's pixels."""

    # The precision that the scene so far is given beside the data.
    trust: float
    # The variance of its error.
    error: float


_DEBLURRING = (_Round(0.2, 0.4), _Round(1.2, 0.3))
_INPAINTING = (_Round(0.1, 2.0), _Round(0.2, 1.0), _Round(0.4, 0.5), _Round(0.8, 0.25))
_GROUPED, _LAST_TRUST = _Round(0.4, 0.5), 6.0
# Of the data's precision. With more, noise that has been removed would count as data.
_MOST_TRUST = 0.05
_DENOISING_GROUPS = (Grouping(100, 225, 0.6, across=True), Grouping(49, 441, 0.8, raw=0.3))
_RESTORING_GROUPS = Grouping(36, 169, 1.0)
# A typical step between pixels, times total variation's θ.
_STEP = 0.6
_JOIN_TOLERANCE = 3e-2
# Whatever noise was missed is learned as a pattern, and real detectors have more than is measured.
# So θ is raised by these shares: for photon noise; for correlated noise, in proportion to the
# correlation of neighbours, in grey and in colour; and for a PSF's own error.
_PHOTON_CAUTION, _GREY_CAUTION, _COLOUR_CAUTION, _BLUR_CAUTION = 0.4, 0.4, 1.4, 1.8
_BARS = (1.0, 1.0)


class _Scene(NamedTuple):
    x: np.ndarray
    variance: np.ndarray
    # One list for each round.
    mixtures: list[list[PatchMixture]]


@dataclasses.dataclass(frozen=True)
class Learned(Estimator):
    """`start` is total variation, which a blur or gaps need."""

    start: Solved | None
    given_theta: float | None = None

    @property
    def estimate(self) -> Estimate:
        return Estimate(self._whole.x, self.theta, [])

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        grid = self.problem.sample
        if nudge is None and grid is self.problem.grid:
            return self._whole.x
        return self._scene(grid, nudge, self._whole.mixtures).x

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        grid = self.problem.grid
        return np.sqrt(grid.crop(self._whole.variance)) * grid.units.scale, []

    @functools.cached_property
    def theta(self) -> float:
        """The factor on the variance of the noise."""
        if self.given_theta is not None:
            return self.given_theta
        detector, observed = self.detector, self.problem.observed
        caution = 0.0
        if detector.counts_photons and not (
            self.problem.settings.gain or np.all(detector.gain == 1)
        ):
            caution = _PHOTON_CAUTION
        if detector.spectrum is None:
            return 1 + caution
        if observed.psf is not None:
            return 1 + _BLUR_CAUTION
        share = _GREY_CAUTION if observed.channel_axis is None else _COLOUR_CAUTION
        return 1 + max(caution, share * detector.correlation())

    @functools.cached_property
    def _whole(self) -> _Scene:
        given, grid = self.problem.settings.mixture, self.problem.grid
        if given is None:
            return self._scene(grid, None, None)
        covariances = np.asarray(given.covariances, float) / grid.units.scale**2
        scaled = PatchMixture(given.weights, covariances, given.sides, 1.0, channel_axis=-1)
        return self._scene(grid, None, [[scaled]] * len(self._rounds))

    @property
    def _rounds(self) -> tuple[_Round, ...]:
        return _DEBLURRING if self.problem.observed.mask is None else _INPAINTING

    def _scene(
        self, grid: Grid, nudge: np.ndarray | None, mixtures: list[list[PatchMixture]] | None
    ) -> _Scene:
        """With the mixtures that are given, or else with new ones."""
        denoiser = PatchDenoiser(grid.observed, self.problem.settings.mixture is not None)
        sigma = self.noise.framed_levels(grid) * math.sqrt(self.theta)
        likelihood = nudged(self.noise.with_sigma(grid, sigma), nudge)
        if not needs_start(self.problem):
            return self._denoised(denoiser, np.asarray(likelihood.y), sigma, mixtures)

        assert self.start is not None
        x = (
            self.start.estimate.x
            if grid is self.problem.grid and nudge is None
            else self.start.trial(nudge)
        )
        step = _STEP / min(
            float(self.start.attempt.estimated["theta"]), float(self.start.attempt.params["theta"])
        )
        joiner = _Joiner(grid, likelihood, sigma, step**2, self.detector.power, x)
        used: list[list[PatchMixture]] = []
        for index, each in enumerate(self._rounds):
            noisy = joiner.noisy(x, each)
            if mixtures is None:
                used.append(denoiser.fitted(self.key, noisy, used[-1] if used else None))
            x, variance = denoiser.denoised(noisy, (mixtures or used)[index], 3)
        x = denoiser.regrouped(joiner.noisy(x, _GROUPED), x, _RESTORING_GROUPS)
        return _Scene(joiner.joined(x, _LAST_TRUST / step**2), variance, mixtures or used)

    def _denoised(
        self,
        denoiser: PatchDenoiser,
        y: np.ndarray,
        sigma: np.ndarray | float,
        mixtures: list[list[PatchMixture]] | None,
    ) -> _Scene:
        is_white = self.detector.spectrum is None
        noisy = Noisy(y, sigma, None if is_white else self.detector.patch_correlation)
        mixtures = mixtures or [denoiser.fitted(self.key, noisy, None)]
        first, variance = denoiser.denoised(noisy, mixtures[0], 2)
        scenes = [first]
        for grouping in _DENOISING_GROUPS:
            scenes.append(denoiser.regrouped(noisy, scenes[-1], grouping))
        # The groups are the best where the noise is known exactly, and the mixture the most robust.
        return _Scene(scenes[-1] if self.theta == 1 else np.mean(scenes, 0), variance, mixtures)


def needs_start(problem: Problem) -> bool:
    return problem.observed.psf is not None or problem.observed.mask is not None


@dataclasses.dataclass(frozen=True)
class _Joiner:
    """Joins the data with a scene."""

    grid: Grid
    likelihood: Observation
    sigma: np.ndarray | float
    # The squared size of a typical step between pixels.
    contrast: float
    noise_power: Callable[[np.ndarray], np.ndarray]
    first: np.ndarray

    def joined(self, x: np.ndarray, trust: float) -> np.ndarray:
        """The minimiser of the data term plus trust·‖u − x‖²/2."""
        model = Model(self.likelihood, Quadratic(trust, mean=x))
        return np.asarray(
            solve_map(model, tolerance=_JOIN_TOLERANCE, position=x, confirm=False).value
        )

    def noisy(self, x: np.ndarray, now: _Round) -> Noisy:
        observed, precision = self.grid.observed, 1 / np.mean(np.square(self.sigma))
        trust, error = (
            min(now.trust / self.contrast, _MOST_TRUST * precision),
            now.error * self.contrast,
        )
        blur = self._blur

        def spectra(weight: float) -> tuple[np.ndarray, np.ndarray]:
            """Of what is left of the noise, and of the scene's error."""
            total = (weight * blur + trust) ** 2
            return weight * blur * self._power / total, error * trust**2 / total

        seen = np.ones(observed.y.shape, bool) if observed.mask is None else observed.mask
        share = seen.mean()
        of_noise, of_scene = spectra(precision * (1 if observed.psf is None else share))
        if observed.psf is None:
            variance = np.where(seen, np.square(self.sigma), error)
        else:
            weights = np.geomspace(
                1 / np.max(self.sigma) ** 2,
                1 / np.min(self.sigma) ** 2,
                1 if np.ndim(self.sigma) == 0 else 8,
            )
            table = [np.mean(np.add(*spectra(share * weight))) for weight in weights]
            variance = np.interp(1 / np.square(self.sigma), weights, table)
        power = np.mean(of_noise + of_scene)

        def correlation(sides: Shape) -> np.ndarray:
            noise, scene = (
                patch_covariance(each[..., None, None], sides) for each in (of_noise, of_scene)
            )
            return (
                np.kron(noise, np.eye(len(self._between))) + np.kron(scene, self._between)
            ) / power

        return Noisy(self.joined(x, trust), np.sqrt(variance), correlation)

    @functools.cached_property
    def _blur(self) -> np.ndarray:
        psf, ndim = self.grid.observed.psf, len(self.grid.observed.space)
        widths = (1,) * ndim if psf is None else psf.shape
        shape = tuple(max(2 * n, 128 // 2 ** (ndim - 1)) for n in widths)
        return np.ones(shape) if psf is None else transfer_power(psf, shape)

    @functools.cached_property
    def _power(self) -> np.ndarray:
        return self.noise_power(radii(self._blur.shape))

    @functools.cached_property
    def _between(self) -> np.ndarray:
        """The correlation of the channels' errors, for which that of their details stands in."""
        observed = self.grid.observed
        steps = channels_last(np.diff(self.first, axis=observed.space[-1]), observed.channel_axis)
        steps = steps.reshape(-1, steps.shape[-1])
        products = steps.T @ steps + 1e-12 * np.eye(steps.shape[1])
        return products / np.mean(np.diag(products))
