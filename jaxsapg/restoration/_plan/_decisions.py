"""Choosing the grid, the sample, the floor and how θ is found."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from jaxsapg._core.arrays import Shape, brief, sides
from jaxsapg._core.host import gaussian_filter
from jaxsapg._core.observed import Observed, Windowed
from jaxsapg._storage.limits import check_size
from jaxsapg.restoration._inspect import Facts, Spectrum, without_outliers
from jaxsapg.restoration._methods import Hints, Parameters, Penalised
from jaxsapg.restoration._plan._grid import Grid, is_hazy
from jaxsapg.restoration._plan._patches import Sample, representative

# Refining solves the problem several times, so it turns to a sample in smaller images than SAPG
# does, and in smaller ones still for white noise with no blur, where that loses nothing.
_REFINED_SAMPLE_ABOVE = 2**17
# Sources are looked for if so much of the image lies within this share of its range of the bottom.
# That only saves time: the estimated error decides.
_DARK_AREA, _DARK_SHARE = 0.8, 0.15
# The least rate of outliers that is allowed for, and so also the least share of missing pixels.
FEWEST_OUTLIERS = 1e-3


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decisions:
    """The contents of a plan."""

    # The image that they were made from.
    facts: Facts
    grid: Grid
    # The patches on which parameters are fitted, and their grid; None for the whole image.
    sample: tuple[Sample, Grid] | None
    # The least value of the scene, in the image's units, if it has one.
    floor: Any
    hints: Hints
    # The fit behind a PSF that was estimated.
    blur: Parameters | None

    @property
    def shape(self) -> Shape:
        return self.facts.y.shape

    @property
    def dark(self) -> Any:
        """The level from which light is counted."""
        detector, ndim = self.facts.noise.detector, self.facts.y.ndim
        return detector.per_channel(detector.background, ndim) if self.floor is None else self.floor

    def sample_of(self, observed: Observed) -> tuple[Observed, Grid]:
        """What parameters are fitted on: patches of the image, or all of it."""
        if self.sample is None:
            return observed, self.grid
        sample, grid = self.sample
        return sample.patches if observed is self.facts.observed else sample.of(observed), grid

    def table(self) -> dict[str, str]:
        options, observed, noise = self.facts.options, self.facts.observed, self.facts.noise
        share, sigma = observed.values.size / observed.y.size, f"{noise.detector.sigma:.4g}"
        blur = "none" if observed.psf is None else f"{sides(observed.psf.shape)} kernel"
        is_refined = self.hints.refines and isinstance(options.method, Penalised)
        theta = "fitted to each image" + ", with SURE" * is_refined
        return {
            "image": f"{sides(observed.y.shape)}, {share:.0%} observed",
            "blur": blur + ", estimated" * bool(self.blur or self.facts.found),
            "grid": sides(self.grid.shape),
            "noise": str(noise.detector) + ", with outliers" * bool(noise.outliers),
            "sigma": {
                "known": f"{sigma}, fixed",
                "measured": f"{sigma} here, measured in each image",
                "estimated": "estimated for each image",
            }[noise.level],
            "curve": "none" if (curve := self.facts.corrections.curve) is None else str(curve.name),
            "floor": "none" if self.floor is None else brief(np.squeeze(self.floor)),
            "prior": options.prior,
            "theta": theta if options.theta is None else f"{options.theta:g}, fixed",
            "sample": sides(self.sample_of(observed)[0].y.shape),
        }

    def for_part(self, facts: Facts) -> Self:
        """The same for a tile of the image, in which nothing is fitted."""
        hints = self.hints._replace(missing=_missing(facts))
        return dataclasses.replace(self, facts=facts, grid=_grid(facts), sample=None, hints=hints)


def decide(
    facts: Facts, whole: Windowed | None = None, blur: Parameters | None = None
) -> Decisions:
    """Where the image is a part of a `whole`, the sample is taken from all of that."""
    options, observed, detector = facts.options, facts.observed, facts.noise.detector
    grid, has_haze = _grid(facts), is_hazy(observed)
    check_size(grid.shape, options.memory)

    # The error can be estimated only as well as the noise and the blur are known. Under haze its
    # estimate sees too few modes to improve on SAPG, unless the noise is correlated.
    is_sure = (
        facts.noise.is_confirmed and blur is None and not (has_haze and not detector.correlation())
    )
    refines = is_sure if options.refine is None else bool(options.refine)
    time = options.time_axis
    time = None if time is None else observed.space.index(time % observed.y.ndim)
    hints = Hints(
        missing=_missing(facts),
        signal_to_noise=float(observed.moments[1] / detector.sigma) if detector.sigma else 0.0,
        is_noise_rough=detector.kind != "white" and facts.noise.level == "measured",
        refines=refines,
        is_rough=refines or blur is not None or (has_haze and options.refine is None),
        is_hazy=has_haze,
        is_mostly_dark=options.prior == "auto" and _is_mostly_dark(observed),
        roughness=_roughness(observed, detector.sigma) if time is None else None,
        chain_steps=options.uncertainty_steps,
        progress=options.progress,
        time=time,
    )
    return Decisions(
        facts=facts,
        grid=grid,
        sample=_sample(facts, whole or observed, hints),
        floor=_floor(facts, has_haze),
        hints=hints,
        blur=blur,
    )


def _grid(facts: Facts) -> Grid:
    periodic = facts.options.boundary == "periodic"
    return Grid.around(facts.observed, periodic=periodic, margin=facts.options.method.margin)


def _missing(facts: Facts) -> float:
    outliers, observed = facts.noise.outliers, facts.observed
    usual = 1.0 if outliers is None else 1 - max(outliers[0], FEWEST_OUTLIERS)
    return 1 - usual * observed.values.size / observed.y.size


def _sample(facts: Facts, whole: Windowed, hints: Hints) -> tuple[Sample, Grid] | None:
    options = facts.options
    most = min(options.patches_above, options.method.sample_above)
    if hints.is_rough and (options.theta is None or hints.is_hazy):
        is_easy = facts.noise.detector.kind == "white" and facts.observed.psf is None
        most = min(most, _REFINED_SAMPLE_ABOVE // (1 + is_easy))
    if (sample := representative(whole, int(most))) is None:
        return None
    if facts.noise.outliers is not None and sample.patches.guess is None:
        sample = sample._replace(patches=without_outliers(sample.patches)[0])
    return sample, Grid.around(sample.patches, periodic=False, margin=options.method.margin)


def _floor(facts: Facts, has_haze: bool) -> Any:
    options, detector = facts.options, facts.noise.detector
    if (curve := facts.corrections.curve) is not None:
        return None if curve.name == "log" or options.nonnegative is False else 0.0
    has_photons, offset = detector.counts_photons, options.offset or 0.0
    if not (has_photons if options.nonnegative is None else options.nonnegative):
        return None
    if options.background is not None or not has_photons:
        return offset if options.background is None else options.background
    # Haze leaves no place dark, so there the darkest level says nothing of the background.
    level = np.minimum(detector.offset, detector.background) if has_haze else detector.background
    found = detector.per_channel(level, facts.y.ndim)
    # Whoever asks for it expects nothing below zero, even of data that dip there.
    return np.maximum(found, offset) if options.nonnegative else found


def _is_mostly_dark(observed: Observed) -> bool:
    smooth = gaussian_filter(observed.filled(observed.start), 1.0, observed.space)
    bottom, most, top = np.quantile(smooth, [0.02, _DARK_AREA, 1], observed.space)
    return bool(np.all(most - bottom <= _DARK_SHARE * (top - bottom)))


def _roughness(observed: Observed, sigma: float) -> tuple[float, float] | None:
    """By Whittle's fit: a blur sums so many voxels that any prior looks Gaussian in the data."""
    if len(observed.space) < 3 or not isinstance(observed.psf, np.ndarray) or not sigma:
        return None
    spectrum = Spectrum(observed, is_averaged=False)
    if not spectrum.has_modes:
        return None
    first, second = (spectrum.fit(observed.psf, order) for order in (1, 2))
    return math.sqrt(first.level) * first.std / sigma, math.sqrt(second.level) * second.std / sigma
