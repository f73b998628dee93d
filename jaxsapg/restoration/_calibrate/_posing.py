"""Putting an image and its noise on the grid, in units that suit float32."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.host import gaussian_filter, xp
from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector
from jaxsapg.restoration._methods import Parameters, Problem
from jaxsapg.restoration._plan import Decisions, Grid


class Calibration(NamedTuple):
    """The units and the noise level of one image."""

    # The problem's data are (y − offset) / scale.
    offset: Any
    scale: Any
    # On the planned detector's standard deviation at any signal.
    factor: Any
    # The root mean square of the noise.
    sigma: Any
    # Of total variation, where σ or the outliers had to be estimated with a scene.
    fit: Parameters | None = None

    def detector(self, decisions: Decisions) -> Detector:
        scaled = decisions.facts.noise.detector.scaled(self.factor)
        return dataclasses.replace(scaled, sigma=self.sigma)

    def standardised(self, values: Any) -> Any:
        return (
            None if values is None else xp.asarray((values - self.offset) / self.scale, np.float32)
        )


def _noise_std(decisions: Decisions, observed: Observed, calibration: Calibration) -> Any:
    """In the image's units: one number if it is the same everywhere, or one for each pixel."""
    detector = decisions.facts.noise.detector
    if observed.noise_map is not None:
        return observed.noise_map
    if detector.is_even and np.ptp(detector.read_noise) == 0:
        return calibration.factor * float(np.max(detector.read_noise))
    return calibration.factor * detector.local_std(observed.y, observed.mask)


def posed(
    decisions: Decisions,
    observed: Observed,
    grid: Grid,
    calibration: Calibration,
    outliers: Any = None,
) -> Problem:
    """The problem of an image or of its sample, without the pixels that are likely `outliers`."""
    scale, standardised = calibration.scale, calibration.standardised
    seen, std = observed.mask, _noise_std(decisions, observed, calibration) / scale
    if outliers is not None:
        seen = (outliers < 0.5) & (True if seen is None else seen)
    if seen is None and grid.shape != observed.y.shape:
        seen = np.ones(observed.y.shape, bool)
    has_start = observed.mask is None or observed.guess is not None
    # The core of a PSF passes only a share of the light, and so of the floor's.
    floor = None if decisions.floor is None else standardised(decisions.floor) / grid.throughput
    detector = calibration.detector(decisions)
    return Problem(
        y=grid.padded(standardised(observed.y)),
        operator=grid.operator,
        observed=None if seen is None else grid.padded(seen, "constant"),
        detector=dataclasses.replace(
            detector,
            sigma=detector.sigma / scale,
            gain=detector.gain / scale if detector.counts_photons else detector.gain,
            read_noise=detector.read_noise / scale,
            jpeg_sigma=detector.jpeg_sigma / scale,
            variation=detector.variation
            and dataclasses.replace(
                detector.variation, knots=standardised(detector.variation.knots)
            ),
            **{
                name: standardised(getattr(detector, name))
                for name in ("offset", "background", "lower", "upper")
            },
        ),
        std=grid.padded(std.astype(np.float32)) if np.ndim(std) else std,
        floor=floor,
        scale=scale,
        theta=decisions.facts.options.theta,
        space=observed.space,
        channel_axis=observed.channel_axis,
        spacing=observed.spacing,
        interior=grid.interior,
        start=grid.padded(standardised(observed.start)) if has_start else None,
        patches=None,
        hints=decisions.hints,
        importance=_importance(decisions, observed, grid, calibration),
        offset=calibration.offset,
    )


def _importance(
    decisions: Decisions, observed: Observed, grid: Grid, calibration: Calibration
) -> Any:
    if (curve := decisions.facts.corrections.curve) is None:
        return 1.0
    nearby = curve.redone(gaussian_filter(observed.filled(observed.y), 2.0, observed.space))
    return grid.padded(xp.asarray(1 / curve.slope(nearby, calibration.sigma), np.float32))
