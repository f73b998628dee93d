"""Restoring with a prior that is learned from the image.

Without a blur or gaps that is denoising. Otherwise each round joins the data with the scene so far,
works out the spectrum of the error that this leaves, and removes that error as noise.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsapg.priors import PatchMixture
from jaxsapg.restoration._estimator import Estimate, Estimator, Solved
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._groups import Grouping
from jaxsapg.restoration._joining import Joiner, Round
from jaxsapg.restoration._local_errors import local_errors
from jaxsapg.restoration._patch_denoiser import Noisy, PatchDenoiser
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._risk import nudged

_DEBLURRING = (Round(0.2, 0.4), Round(1.2, 0.3))
_INPAINTING = (Round(0.1, 2.0), Round(0.2, 1.0), Round(0.4, 0.5), Round(0.8, 0.25))
_GROUPED, _LAST_TRUST = Round(0.4, 0.5), 9.0
_DENOISING_GROUPS = (
    Grouping(100, 0.7, 225, 0.6, across=True),
    Grouping(49, 0.75, 441, 0.8, raw=0.3),
)
_RESTORING_GROUPS = Grouping(36, 1.0, 121, 1.0)
# A typical step between pixels, times total variation's θ.
_STEP = 0.55
# Whatever noise was missed is learned as a pattern, and real detectors have more than is measured.
# So θ is raised by these shares: for photon noise; for correlated noise, in proportion to the
# correlation of neighbours, in grey and in colour; and for a PSF's own error.
_PHOTON_CAUTION, _GREY_CAUTION, _COLOUR_CAUTION, _BLUR_CAUTION = 0.4, 0.4, 1.4, 1.8


class _Scene(NamedTuple):
    x: np.ndarray
    # One list for each round.
    mixtures: list[list[PatchMixture]]


@dataclasses.dataclass(frozen=True)
class Learned(Estimator):
    """`start` is total variation, which a blur or gaps need."""

    start: Solved | None
    given_theta: float | None = None

    @property
    def estimate(self) -> Estimate:
        return Estimate(self._whole.x, self._whole.x, self.theta, [])

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        grid = self.problem.sample
        if nudge is None and grid is self.problem.grid:
            return self._whole.x
        return self._scene(grid, nudge, self._whole.mixtures).x

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        grid, observed = self.problem.grid, self.problem.observed
        scene = grid.crop(self._whole.x) * grid.units.scale
        sigma = self.noise.levels(observed) * math.sqrt(self.theta)
        return local_errors(scene, sigma, observed, self.detector), []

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
    def _rounds(self) -> tuple[Round, ...]:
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
        joiner = Joiner(grid, likelihood, sigma, self.detector, step, x)
        used: list[list[PatchMixture]] = []
        for index, each in enumerate(self._rounds):
            noisy = joiner.noisy(x, each)
            if mixtures is None:
                used.append(denoiser.fitted(self.key, noisy, used[-1] if used else None))
            x = denoiser.denoised(noisy, (mixtures or used)[index], 3)
        x = denoiser.regrouped(joiner.noisy(x, _GROUPED), x, _RESTORING_GROUPS)
        return _Scene(joiner.joined(x, _LAST_TRUST), mixtures or used)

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
        scenes = [denoiser.denoised(noisy, mixtures[0], 2)]
        for grouping in _DENOISING_GROUPS:
            scenes.append(denoiser.regrouped(noisy, scenes[-1], grouping))
        # The groups are the best where the noise is known exactly, and the mixture the most robust.
        return _Scene(scenes[-1] if self.theta == 1 else np.mean(scenes, 0), mixtures)


def needs_start(problem: Problem) -> bool:
    return problem.observed.psf is not None or problem.observed.mask is not None
