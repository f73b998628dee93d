"""The stage that measures the noise."""

import dataclasses
import math

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector
from jaxsapg.restoration._detectors import measured, photon_counter, white
from jaxsapg.restoration._noise_models import GaussianNoise, ImpulsiveNoise, NoiseModel
from jaxsapg.restoration._not_data import ceiling
from jaxsapg.restoration._settings import Settings

_SUSPECT_SIGMAS = 4.0


def measure_noise(observed: Observed, settings: Settings) -> tuple[Observed, NoiseModel]:
    """The image, with a better first guess at the scene where one was found, and its noise."""
    if settings.noise == "impulsive":
        return _impulsive(observed, settings.sigma)
    if settings.noise == "poisson":
        detector: Detector | None = photon_counter(observed, settings.gain, settings.offset)
    elif observed.noise_map is not None:
        detector = white(observed, math.sqrt(np.mean(observed.seen(observed.noise_map) ** 2)))
    elif settings.sigma is not None:
        detector = white(observed, settings.sigma)
    else:
        detector = measured(
            observed, "auto" if settings.noise == "auto" else "white", settings.offset
        )
    if detector is not None and detector.upper is None and observed.psf is not None:
        # Under a blur even one saturated pixel contradicts its neighbours.
        detector = dataclasses.replace(detector, upper=ceiling(observed))
    return observed, GaussianNoise(detector)


def second_opinion(observed: Observed, settings: Settings) -> Detector | None:
    """What the image shows where white noise was assumed: to warn, or to decide on refining."""
    is_assumed = settings.noise == "gaussian" or (settings.noise == "auto" and settings.has_sigma)
    is_undecided = settings.theta is None and settings.refine is None
    is_wanted = is_assumed and (is_undecided or not settings.has_sigma)
    return measured(observed, "auto") if is_wanted else None


def without_impulses(observed: Observed) -> tuple[Observed, np.ndarray, float]:
    """With a guess in which pixels far from their neighbours' median are replaced by it.

    Also how far each of those was, with 0 for the others, and a rough noise level.
    """
    from scipy import ndimage

    filled = observed.filled(observed.y)
    median = ndimage.median_filter(
        filled, 7 if len(observed.space) == 1 else 3, axes=observed.space
    )
    gaps = np.abs(filled - median)
    rough = max(np.median(observed.seen(gaps)) / 0.55, observed.least_noise)
    suspect = gaps > _SUSPECT_SIGMAS * rough
    guessed = dataclasses.replace(observed, guess=np.where(suspect, median, filled))
    return guessed, gaps * suspect, rough


def _impulsive(observed: Observed, sigma: float | None) -> tuple[Observed, ImpulsiveNoise]:
    guessed, gaps, rough = without_impulses(observed)
    suspect = gaps > 0
    clean = ~suspect if observed.mask is None else ~suspect & observed.mask
    detector = None if sigma else measured(dataclasses.replace(observed, mask=clean), "white")
    detector = detector or white(observed, sigma or rough)
    size = math.sqrt(np.mean(gaps[suspect] ** 2)) if suspect.any() else 0
    rate = max(suspect.mean(), 1e-3)
    return guessed, ImpulsiveNoise(detector, rate, max(size, 6 * detector.sigma))
