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
from jaxsapg.restoration._attempt import Scene
from jaxsapg.restoration._denoising import GROUPINGS, Denoising
from jaxsapg.restoration._estimator import Estimate, Estimator, Solved
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._groups import Grouping
from jaxsapg.restoration._joining import Joiner, Round
from jaxsapg.restoration._local_errors import local_errors
from jaxsapg.restoration._patch_denoiser import PatchDenoiser
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._risk import nudged

_DEBLURRING = (Round(0.2, 0.4), Round(1.2, 0.3))
_INPAINTING = (Round(0.1, 2.0), Round(0.2, 1.0), Round(0.4, 0.5), Round(0.8, 0.25))
_PIXELS, _NEARLY_WHOLE = 64, 0.9
_GROUPED, _LAST_TRUST = (Round(0.25, 0.7), Round(0.7, 0.6)), 10.0
_DEBLURRING_GROUPS = (Grouping(64, 1.0, 81), Grouping(25, 1.0, 81))
# A typical step between pixels, times total variation's θ.
_STEP = 0.55
# Whatever noise was missed is learned as a pattern, and real detectors have more than is measured.
# So θ is raised by these shares: for photon noise; for correlated noise, in proportion to the
# correlation of neighbours, in grey and in colour; and for a PSF's own error.
_PHOTON_CAUTION, _GREY_CAUTION, _COLOUR_CAUTION, _BLUR_CAUTION = 0.4, 0.4, 1.2, 1.8


class _Restored(NamedTuple):
    x: np.ndarray
    # One list for each round or scale.
    mixtures: list[list[PatchMixture]]


@dataclasses.dataclass(frozen=True)
class Learned(Estimator):
    """`start` is total variation, which a blur or gaps need."""

    start: Solved | None
    given_theta: float | None = None

    @property
    def estimate(self) -> Estimate:
        return Estimate(Scene(self._whole.x, self._whole.x), self.theta, [])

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
        is_stated = self.problem.settings.gain or np.all(detector.gain == 1)
        caution = _PHOTON_CAUTION if detector.counts_photons and not is_stated else 0.0
        if detector.spectrum is None:
            return 1 + caution
        if observed.psf is not None:
            return 1 + _BLUR_CAUTION
        share = _GREY_CAUTION if observed.channel_axis is None else _COLOUR_CAUTION
        return 1 + max(caution, share * detector.correlation())

    @functools.cached_property
    def _whole(self) -> _Restored:
        given, grid = self.problem.settings.mixture, self.problem.grid
        if given is None:
            return self._scene(grid, None, None)
        covariances = np.asarray(given.covariances, float) / grid.units.scale**2
        scaled = PatchMixture(given.weights, covariances, given.sides, 1.0, channel_axis=-1)
        return self._scene(
            grid, None, [[scaled]] * (len(self._rounds) if needs_start(self.problem) else 1)
        )

    @property
    def _rounds(self) -> tuple[Round, ...]:
        psf, mask = self.problem.observed.psf, self.problem.observed.mask
        has_gaps = psf is None or (mask is not None and mask.mean() < _NEARLY_WHOLE)
        return _INPAINTING if has_gaps else _DEBLURRING

    def _scene(
        self, grid: Grid, nudge: np.ndarray | None, mixtures: list[list[PatchMixture]] | None
    ) -> _Restored:
        """With the mixtures that are given, or else with new ones."""
        denoiser = PatchDenoiser(grid.observed, self.problem.settings.mixture is not None)
        sigma = self.noise.framed_levels(grid) * math.sqrt(self.theta)
        likelihood = nudged(self.noise.with_sigma(grid, sigma), nudge)
        if not needs_start(self.problem):
            job = Denoising(denoiser, np.asarray(likelihood.y), sigma, self.detector)
            return _Restored(*job.denoised(self.key, mixtures or [], is_exact=self.theta == 1))

        assert self.start is not None
        attempt, x = self.start.attempt, self.start.estimate.scene.x
        if grid is not self.problem.grid:
            x = self.start.trial(nudge)
        elif nudge is not None:
            # Trials are solved roughly, so only their difference may count as the nudge's.
            x = x + self.start.trial(nudge) - self.start.trial(None)
        step = _STEP / float(min(attempt.estimated["theta"], attempt.params["theta"]))
        joiner = Joiner(grid, likelihood, sigma, self.detector, step, x)
        used: list[list[PatchMixture]] = []
        for index, each in enumerate(self._rounds):
            noisy = joiner.noisy(x, each)
            if mixtures is None:
                used.append(denoiser.fitted(self.key, noisy, _PIXELS, used[-1] if used else None))
            x = self._floored(denoiser.denoised(noisy, (mixtures or used)[index], 3))
        groupings = GROUPINGS if grid.observed.psf is None else _DEBLURRING_GROUPS
        for each, grouping in zip(_GROUPED, groupings, strict=True):
            x = self._floored(denoiser.regrouped(joiner.noisy(x, each), x, grouping))
        return _Restored(self._floored(joiner.joined(x, _LAST_TRUST)), mixtures or used)

    def _floored(self, x: np.ndarray) -> np.ndarray:
        floor = self.problem.floor
        return x if floor is None else np.maximum(x, self.problem.units.to_model(floor))


def needs_start(problem: Problem) -> bool:
    return problem.observed.psf is not None or problem.observed.mask is not None
