"""The noise of an image: measured, with whatever the caller stated in place of the measurement."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsapg._core.clipping import clipping
from jaxsapg._core.host import median_filter, xp
from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector, UnmeasurableError, measure
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._options import Options

# A measured variance agrees with a stated one within this factor. Texture can add that much.
_AGREEMENT = 1.6
# Gaussian noise is so many σ from the median of its neighbours at one pixel in 15,000.
_OUTLIER_SIGMAS = 4.0
# The median distance of Gaussian noise from the median of 3×3 pixels, in units of σ.
_MEDIAN_GAP = 0.55
# With fewer, the marginal likelihood is often greatest for no noise at all.
FEWEST_VALUES = 100
# Noise that is still half correlated so many pixels apart fills a patch as a scene does.
_LONGEST_LAG = 3


class Noise(NamedTuple):
    """The form of the noise, and its level in the image that was inspected.

    Attributes:
        detector: Both of those.
        level: How another image's level is found: it is `"known"`, is `"measured"` in its patches,
            or for lack of whole patches is `"estimated"` by marginal likelihood.
        is_confirmed: Whether the image bears the detector out, as an estimate of the error needs.
        outliers: For impulsive noise, rough values of their rate and of their size over σ.
        findings: What the image shows against the noise that the caller chose.
        raised_from: The σ that was first found, if a misfit called for more.
    """

    detector: Detector
    level: Literal["known", "measured", "estimated"]
    is_confirmed: bool = True
    outliers: tuple[float, float] | None = None
    findings: tuple[Finding, ...] = ()
    raised_from: float | None = None


def find_noise(observed: Observed, options: Options) -> Noise:
    if observed.is_constant:
        return Noise(white(observed, 0.0), "known")
    sigma = options.sigma
    if observed.noise_map is not None:
        sigma = math.sqrt(np.mean(observed.seen(observed.noise_map) ** 2))
    if options.noise == "impulsive":
        return _with_outliers(observed, sigma)
    if options.noise == "poisson":
        noise = _of_photons(observed, options.gain, options.offset)
    else:
        noise = _gaussian(observed, sigma, options)
    if observed.psf is None:
        return noise
    upper = clipping(observed, even_rare=True)[1]
    return noise._replace(detector=dataclasses.replace(noise.detector, upper=upper))


def white(observed: Observed, sigma: float) -> Detector:
    axis = observed.channel_axis
    zero = 0.0 if axis is None else np.zeros(observed.y.shape[axis])
    return Detector(
        sigma,
        gain=zero,
        offset=zero,
        read_noise=zero + sigma,
        background=zero,
        ndim=len(observed.space),
        channel_axis=observed.channel_axis_from_end,
    )


def _measured(observed: Observed, form: Any, offset: float | None = None) -> Detector | None:
    """None if the image cannot show its noise."""
    layout: Any = {"psf": observed.psf, "mask": observed.mask}
    try:
        return measure(
            observed.y, channel_axis=observed.channel_axis, form=form, offset=offset, **layout
        )
    except UnmeasurableError:
        return None


def _gaussian(observed: Observed, sigma: float | None, options: Options) -> Noise:
    if sigma is not None:
        noise = Noise(white(observed, sigma), "known")
    elif found := _measured(
        observed, "auto" if options.noise == "auto" else "white", options.offset
    ):
        noise = Noise(found, "measured")
        if found.rival_sigma:
            doubt = finding("noise_or_texture", found.sigma, found.rival_sigma)
            noise = noise._replace(findings=(doubt,))
        elif found.correlation(_LONGEST_LAG) > 0.5:
            noise = noise._replace(findings=(finding("enlarged"),))
    else:
        count = observed.values.size
        doubts = (finding("few_pixels", count),) * (count < FEWEST_VALUES)
        return Noise(white(observed, observed.least_noise), "estimated", False, findings=doubts)
    # Where white noise was assumed, a free measurement tells whether to refine θ, or to warn.
    is_open = options.theta is None and options.refine is None
    is_wanted = options.noise == "gaussian" if sigma is None else is_open
    if not is_wanted or (free := _measured(observed, "auto")) is None:
        return noise
    if observed.noise_map is not None:
        return noise._replace(is_confirmed=free.spectrum is None)
    # Five standard errors of the best estimate, or what texture adds in light noise.
    allowed = max(5 / math.sqrt(observed.values.size), 0.15)
    is_white = free.kind == "white"
    return noise._replace(
        is_confirmed=is_white and abs(math.log(free.sigma / noise.detector.sigma)) < allowed,
        findings=() if is_white or sigma else (finding("noise_not_white", free),),
    )


def _of_photons(observed: Observed, gain: float | None, offset: float | None) -> Noise:
    """The measured law, unless the data are plain counts or it contradicts a stated gain."""
    if offset is None and observed.values.min() < 0:
        raise ValueError(
            "with photon noise the data cannot be negative. If a level was subtracted from them, "
            "or there is read noise, state the offset (--offset) or choose noise='auto'"
        )
    step, dark = gain or 1.0, offset or 0.0
    counts = (observed.values - dark) / step
    if counts.mean() <= 0:
        raise ValueError(f"the offset, {offset:g}, is not below the image's mean; lower it")
    blank = white(observed, step * math.sqrt(counts.mean()))
    zero = blank.gain
    stated = dataclasses.replace(
        blank, gain=zero + step, offset=zero + dark, read_noise=zero, background=zero + dark
    )
    found = _measured(observed, "photon", offset)
    if found is None or found.readings is None or not found.counts_photons:
        return Noise(stated, "known")
    is_whole = counts.min() >= 0 and np.allclose(counts, np.rint(counts), 1e-6, 1e-3)
    # A scene only adds variance, so at no brightness do counts have much less than their mean.
    means, variances = (found.readings.brightness - dark) / step, found.readings.variance / step**2
    is_poisson = np.all(means < _AGREEMENT * (variances + 1))
    if is_whole and is_poisson and _agree(found.sigma**2, stated.sigma**2):
        return Noise(
            dataclasses.replace(stated, upper=found.upper, readings=found.readings), "known"
        )
    if gain is None:
        return Noise(found, "measured")
    if not _agree(np.max(found.gain), gain):
        return Noise(stated, "known")
    # The measurement still tells the offset and the read noise.
    rescaled = found.scaled(math.sqrt(gain / np.max(found.gain)))
    return Noise(dataclasses.replace(rescaled, gain=stated.gain), "known")


def _agree(first: float, second: float) -> bool:
    return bool(1 / _AGREEMENT < first / second < _AGREEMENT)


def without_outliers(observed: Observed) -> tuple[Observed, Any]:
    """The image with a `guess` in which outliers have their neighbours' median, and a rough σ."""
    filled = observed.filled(observed.y)
    median = median_filter(filled, 7 if len(observed.space) == 1 else 3, observed.space)
    gaps = abs(filled - median)
    # Where most pixels equal that median, as in a drawing, any other is an outlier.
    rough = xp.median(observed.seen(gaps)) / _MEDIAN_GAP
    guess = xp.where(gaps > _OUTLIER_SIGMAS * rough, median, filled)
    return dataclasses.replace(observed, guess=guess), rough


def _with_outliers(observed: Observed, sigma: float | None) -> Noise:
    guessed, rough = without_outliers(observed)
    gaps = np.abs(observed.y - guessed.start)
    is_usual = gaps <= _OUTLIER_SIGMAS * observed.least_noise
    seen = is_usual if observed.mask is None else is_usual & observed.mask
    found = None if sigma else _measured(dataclasses.replace(observed, mask=seen), "white")
    detector = found or white(observed, sigma or max(rough, observed.least_noise))
    sizes = observed.seen(gaps)[~observed.seen(is_usual)]
    rate, size = sizes.size / observed.values.size, math.sqrt(np.sum(sizes**2) / max(sizes.size, 1))
    return Noise(
        detector, "measured" if found else "known", found is not None, (rate, size / detector.sigma)
    )
