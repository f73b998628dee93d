"""From an observed image to a model, its parameters and its MAP estimate."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.observed import Observed, Windowed
from jaxsapg._core.unknown import Unknown, fill, find_unknowns
from jaxsapg._storage.programs import kept_jit
from jaxsapg.estimation import Settled
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.noise import Detector
from jaxsapg.priors import Box
from jaxsapg.psf import Parametric
from jaxsapg.restoration._detectors import bears_out
from jaxsapg.restoration._disk_start import with_disk_start
from jaxsapg.restoration._first_theta import gaussian_theta
from jaxsapg.restoration._grid import Grid, Units, is_hazy
from jaxsapg.restoration._noise_models import GaussianNoise, NoiseModel
from jaxsapg.restoration._patches import representative
from jaxsapg.restoration._priors import PRIORS, PriorChoice
from jaxsapg.restoration._programs import Estimated, estimated, minimised
from jaxsapg.restoration._refine import least_risk
from jaxsapg.restoration._settings import Settings
from jaxsapg.samplers import Huber, preconditioned
from jaxsapg.solvers import ADMM, Solution

_MAP_TOLERANCE = 3e-3
# The pixels of the frame converge last and dominate the residual, but they are cropped away.
_FRAMED_MAP_TOLERANCE = 1e-2
# Comparing weights needs less precision than the result; far less if all pixels converge alike.
_TRIAL_SLACK, _UNEVEN_TRIAL_SLACK = 12.0, 3.0
# Refining solves the problem several times, so it turns to patches in smaller images than SAPG
# does, and in smaller ones still for white noise with no blur, where they lose nothing.
_REFINED_PATCHES_ABOVE = 2**17
# Beyond θσ = 100 the prior allows steps of a hundredth of the noise, and the result is flat.
_LARGEST_THETA_SIGMA = 100.0
# In heavy noise SAPG's θ can run on to where the error no longer changes with it.
_LARGEST_START_SHARE = 0.03
# In less noise than this share of the image's spread, θ hardly changes but the frame mixes slowly.
_LEAST_SAMPLED_NOISE = 3e-3
# Steps in which a chain forgets its start, which would otherwise drive θ away from a good one.
_WARMUP = 8
# Tolerances of a rough θ. In a blurred volume it creeps on long after the error has levelled off.
_ROUGHNESS, _VOLUME_ROUGHNESS = 0.05, 0.2


@dataclasses.dataclass(frozen=True)
class Problem:
    """`floor` is the least value of the scene, in the image's units, if it has one.

    Where the image is a part of a `whole`, the parameters are estimated on patches of that.
    """

    observed: Observed
    noise: NoiseModel
    settings: Settings
    floor: np.ndarray | float | None
    refines: bool
    units: Units
    whole: Windowed | None = None

    @staticmethod
    def posed(
        observed: Observed, noise: NoiseModel, found: Detector | None, settings: Settings
    ) -> "Problem":
        """`found` is any second opinion on the noise."""
        if (settings.psf_name or "").strip().lower() == "disk":
            observed = with_disk_start(observed, noise.sigma or observed.least_noise)
        # The error can be estimated only as well as the noise and the blur are known.
        is_known = not find_unknowns(observed.psf) and bears_out(found, noise.sigma, observed)
        # Under haze its estimate sees too few modes to improve on SAPG, unless noise is correlated.
        may_gain = not is_hazy(observed) or bool(noise.detector and noise.detector.correlation())
        refines = settings.may_refine and (settings.refine is not None or (is_known and may_gain))
        floor = _floor(observed, noise.detector, settings)
        return Problem(observed, noise, settings, floor, refines, Units(*observed.moments))

    @property
    def prior(self) -> PriorChoice:
        return PRIORS[self.settings.prior]

    def dark(self, detector: Detector) -> np.ndarray | float:
        """The level from which light is counted."""
        if self.floor is not None:
            return self.floor
        return detector.per_channel(detector.background, self.observed.y.ndim)

    @functools.cached_property
    def grid(self) -> Grid:
        periodic = self.settings.boundary == "periodic"
        return Grid.around(self.observed, self.units, periodic=periodic, margin=self.prior.margin)

    @functools.cached_property
    def sample(self) -> Grid:
        """What the parameters are estimated on: the image, or patches of it."""
        most, detector = self.settings.patches_above, self.noise.detector
        if self._needs_little and detector is not None:
            is_easy = detector.kind == "white" and self.observed.psf is None
            most = min(most, _REFINED_PATCHES_ABOVE // (1 + is_easy))
        if (patches := representative(self.whole or self.observed, most)) is None:
            return self.grid
        return Grid.around(patches, self.units, periodic=False, margin=self.prior.margin)

    @functools.cached_property
    def unknowns(self) -> tuple[str, ...]:
        return self._sampled_model(self.noise, self.sample).unknowns

    def estimate(self, key: PRNGKeyArray) -> Estimated:
        """By SAPG, and only roughly if θ is no more than the start of `refine`."""
        grid, noise, least = self.sample, self.noise, self._low_noise
        if noise.sigma is not None and noise.sigma < least:
            noise = noise.scaled(least / noise.sigma)
        # A small image pins θ down only loosely, and more precision than that is wasted.
        blind = isinstance(grid.observed.psf, Parametric)
        tolerance = max(0.015 if blind else 0.005, 1 / math.sqrt(grid.observed.values.size))
        is_rough = self._needs_little and self.unknowns == ("theta",)
        model, first = self._sampled_model(noise, grid), self._first_theta(noise)
        rough = _VOLUME_ROUGHNESS if self._is_blurred_volume else _ROUGHNESS
        rough_stop = Settled(max(tolerance, rough), min_steps=20, confirm=False)
        if first is not None:
            model = fill(model, {"theta": Unknown(first, upper=self._largest_theta)})
        return estimated(
            key,
            model,
            noise.start(grid),
            # The long step's lower θ restores better than the maximiser, and is refined anyway.
            sampler=preconditioned(
                Huber(self.prior.knee), factor=1.0 if blind else 1.8, corrected=False
            ),
            stop=rough_stop if is_rough else Settled(tolerance, min_steps=200 if blind else 30),
            warmup=None if first is None else _WARMUP,
            max_steps=300 if is_rough else None,
        )

    def refine(self, params: dict[str, Array]) -> float | None:
        """The θ at which the estimated error of the MAP estimate is least, if there is one."""
        model = self._model(self.sample)
        return least_risk(
            lambda theta: model.given(**params | {"theta": theta}),
            self.solve_roughly,
            min(float(params["theta"]), self._largest_theta * _LARGEST_START_SHARE),
            self.noise,
            self.sample,
            self.settings.seed,
        )

    def model(self, params: dict[str, Any], grid: Grid | None = None) -> Model:
        """The one whose MAP estimate is the result; by default for the whole image."""
        model = self._model(grid or self.grid)
        return model.given(**{name: params[name] for name in model.unknowns})

    def sampled_model(self, params: dict[str, Array], noise_factor: float) -> Model:
        """The one that chains explore, with its noise scaled."""
        noise = self.noise if noise_factor == 1 else self.noise.scaled(noise_factor)
        model = self._sampled_model(noise, self.grid)
        return model.given(**{name: params[name] for name in model.unknowns})

    def solve(self, model: Model) -> Solution:
        start, tolerance = self.noise.start(self.grid), self._tolerance(self.grid)
        # The check takes a second to compile, and only in low noise can the steps be too short.
        confirm = self.noise.sigma is None or self.noise.sigma < self._low_noise
        is_inexact = is_hazy(self.observed) and isinstance(self.noise, GaussianNoise)
        solver = ADMM(within_misfit=True) if is_inexact else None
        return minimised(model, solver, start, tolerance, confirm=confirm)

    def solve_roughly(self, model: Model) -> Array:
        """On the sample, well enough to compare errors."""
        slack = _TRIAL_SLACK if self.floor is None else _UNEVEN_TRIAL_SLACK
        start, tolerance = self.noise.start(self.sample), self._tolerance(self.sample) * slack
        return minimised(model, None, start, tolerance, confirm=False).value

    @functools.cached_property
    def _needs_little(self) -> bool:
        """Whether a rough θ will do: it is refined, or under haze the error is flat around it."""
        return self.refines or (is_hazy(self.observed) and self.settings.refine is None)

    @property
    def _is_blurred_volume(self) -> bool:
        return len(self.observed.space) == 3 and isinstance(self.observed.psf, np.ndarray)

    def _first_theta(self, noise: NoiseModel) -> float | None:
        order = self.prior.order
        if not (self._is_blurred_volume and order and noise.sigma and "theta" in self.unknowns):
            return None
        return min(gaussian_theta(self.sample, noise.sigma, order), self._largest_theta / 2)

    @property
    def _low_noise(self) -> float:
        return _LEAST_SAMPLED_NOISE * self.units.scale

    @staticmethod
    def _tolerance(grid: Grid) -> float:
        return _FRAMED_MAP_TOLERANCE if grid.shape != grid.observed.y.shape else _MAP_TOLERANCE

    @property
    def _largest_theta(self) -> float:
        sigma = self.noise.sigma or self.observed.least_noise
        return _LARGEST_THETA_SIGMA * self.units.scale / sigma

    def _weight(self, grid: Grid) -> float | Unknown:
        theta = self.settings.theta
        return theta * grid.units.scale if theta else Unknown(upper=self._largest_theta)

    def _sampled_model(self, noise: NoiseModel, grid: Grid) -> Model:
        prior = self.prior.build(grid, self._weight(grid))
        return Model(noise.simplified(grid.observed).likelihood(grid), prior)

    def _model(self, grid: Grid) -> Model:
        prior = self.prior.build(grid, self._weight(grid))
        if self.floor is not None:
            # The core of a PSF passes only a share of the light, and so of the floor's.
            psf = grid.observed.psf
            share = float(psf.sum()) if isinstance(psf, np.ndarray) else 1.0
            prior += Box(grid.units.to_model(self.floor) / share)
        return Model(self.noise.likelihood(grid), prior)


def _floor(
    observed: Observed, detector: Detector | None, settings: Settings
) -> np.ndarray | float | None:
    has_photons, offset = detector is not None and detector.counts_photons, settings.offset or 0.0
    if not (has_photons if settings.nonnegative is None else settings.nonnegative):
        return None
    if settings.background is not None:
        return settings.background
    if detector is None or not has_photons:
        return offset
    # Haze leaves no place dark, so there the darkest level says nothing of the background.
    darkest = detector.background
    level = np.minimum(detector.offset, darkest) if is_hazy(observed) else darkest
    found = detector.per_channel(level, observed.y.ndim)
    # Whoever asks for it expects nothing below zero, even of data that dip there.
    return np.maximum(found, offset) if settings.nonnegative else found


@kept_jit
def predicted(likelihood: Observation, x: Any) -> Array:
    return likelihood.operator(x)
