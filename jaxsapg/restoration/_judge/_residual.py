"""Whether the residual looks like the noise that the model assumed.

The residual of a good fit is that noise with some of it fitted away. So at no brightness and in no
band of frequencies is it far above the noise, and few of its values are far out.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import total
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import centre, radii
from jaxsapg.noise import Detector
from jaxsapg.restoration._findings import Finding, finding

# These bound the time.
_MOST_VALUES, _MOST_BRIGHTNESS_BINS = 2**17, 8
# A group's power is then known to 7 %, so chance never reaches the two limits below.
_VALUES_PER_GROUP = 400
_EXCESS_POWER, EXCESS_LEVEL = 2.0, 1.5
# Of the data's range, and of the pixels. A right PSF undershoots by less, or at single edges.
_SWING, _SWINGING_SHARE = 0.15, 3e-3
# Under haze the shared frame and the kernel's wings may be wrong by this share of the signal.
_HAZE_ERROR = 0.05
# Gaussian noise goes so far out at under one pixel in a million, and a sharp edge at a few more.
OUTLIER_SIGMAS, _OUTLIER_SHARE = 5.0, 2e-3
# The side of a block; a factor in power that chance never gives to one; and the share of the blocks
# that makes a region.
_BLOCK, _EDGES, _LEAST_AREA = 16, 10.0, 0.05


class Misfit(NamedTuple):
    finding: Finding
    # Where the residual is not white, its level in the worst frequency band, in units of the noise.
    excess: float | None = None


def residual_misfit(
    standardised: Float[np.ndarray, "..."],
    prediction: Float[np.ndarray, "..."],
    observed: Observed,
    detector: Detector,
    is_hazy: bool,
) -> Misfit | None:
    """What is wrong with a residual that has been divided by the noise level, if anything."""
    space = observed.space
    residual = centre(standardised, space, _MOST_VALUES).astype(np.float32)
    seen = np.ones(residual.shape, bool)
    if observed.mask is not None:
        seen = centre(observed.mask, space, _MOST_VALUES)
    if np.count_nonzero(seen) < _VALUES_PER_GROUP:
        return None

    signal = centre(prediction, space, _MOST_VALUES)
    allowed = _HAZE_ERROR * signal / detector.sigma if is_hazy else None
    power, is_lowest = _worst_band(residual, allowed, observed, detector)
    if (excess := math.sqrt(power / seen.mean())) ** 2 > _EXCESS_POWER:
        if is_lowest:  # which deblurring does not amplify, so it is no reason to raise σ
            return Misfit(finding("shading", excess))
        causes = "The PSF is probably wrong, or the" if observed.psf is not None else "The"
        return Misfit(finding("residual_not_white", excess, causes), excess)
    values = residual[seen] / math.sqrt(1 if allowed is None else 1 + np.mean(allowed**2))
    level, where = _worst_brightness(values, signal[seen])
    if level > EXCESS_LEVEL:
        return Misfit(finding("residual_too_large", where, level))
    # Where photons are few, each is far out.
    photon = np.max(detector.gain) / np.maximum(detector.std(signal)[seen], 0.1 * detector.sigma)
    far = np.mean(np.abs(values) > OUTLIER_SIGMAS * (1 + photon))
    return Misfit(finding("outliers", far)) if far > _OUTLIER_SHARE else None


def varying_blur(counts: np.ndarray, prediction: np.ndarray, observed: Observed) -> Misfit | None:
    """Whether the blur fits the edges in one part of a picture, and leaves those in another.

    Only the pixels that `counts` marks are judged.
    """
    if observed.psf is None or len(observed.space) != 2:
        return None
    slopes = total(each**2 for each in np.gradient(prediction, axis=observed.space))
    fields = ((observed.y - prediction) ** 2 * counts, slopes)
    means = (channels_last(each, observed.channel_axis).mean(-1) for each in fields)
    count = min(observed.y.shape[axis] for axis in observed.space) // _BLOCK
    left, contrast = (_block_means(each, max(count, 1)).ravel() for each in means)
    noise = np.quantile(left, 0.2)
    has_edges = contrast > _EDGES * noise
    fits, fails = has_edges & (left < _EXCESS_POWER * noise), left > _EXCESS_POWER * _EDGES * noise
    if min(fits.mean(), fails.mean()) < _LEAST_AREA or not noise:
        return None
    shares = left / np.maximum(contrast, noise)
    is_apart = np.median(shares[fails]) > _EDGES * np.median(shares[fits])
    return Misfit(finding("blur_varies", fails.mean())) if is_apart else None


def ringing(scene: np.ndarray, observed: Observed) -> Misfit | None:
    """A PSF that is too wide can fit the data, with a scene that swings far below them and zero."""
    least, spread = observed.values.min(), np.ptp(observed.values)
    share = np.mean(scene < min(least, 0) - _SWING * spread)
    does_ring = observed.psf is not None and share > _SWINGING_SHARE
    return Misfit(finding("ringing", share, scene.min())) if does_ring else None


def _worst_brightness(residual: np.ndarray, brightness: np.ndarray) -> tuple[float, float]:
    """The largest root mean square among bins of brightness, and that bin's brightness."""
    count = min(len(residual) // _VALUES_PER_GROUP, _MOST_BRIGHTNESS_BINS)
    edges = np.quantile(brightness[:: len(brightness) // 4096 + 1], np.arange(1, count) / count)
    bins = np.searchsorted(edges, brightness)
    sizes = np.maximum(np.bincount(bins), _VALUES_PER_GROUP / 2)
    powers = np.bincount(bins, residual**2) / sizes
    return math.sqrt(powers.max()), float(brightness[bins == powers.argmax()].mean())


def _worst_band(
    residual: np.ndarray, allowed: np.ndarray | None, observed: Observed, detector: Detector
) -> tuple[float, bool]:
    """The largest ratio of the residual's power to the noise's, and whether it adjoins 0.

    The power of the field `allowed` counts as noise too.
    """
    space = observed.space

    def power_of(field: np.ndarray) -> np.ndarray:
        power = np.abs(np.fft.fftn(field, axes=space, norm="ortho")) ** 2
        return power if observed.channel_axis is None else power.mean(observed.channel_axis)

    power = power_of(residual)
    radius = radii(power.shape)
    # The data term treats the noise as white, so it leaves that much at any frequency.
    power = power / np.maximum(detector.power_grid(power.shape), 1)
    groups = power.size * (residual.size // power.size) // _VALUES_PER_GROUP
    if observed.psf is not None:
        count = max(int(groups ** (1 / len(space))), 1)
        blocks = _block_means(power, count)
        worst = zip(np.unravel_index(blocks.argmax(), blocks.shape), blocks.shape, strict=True)
        is_lowest = all(i in (0, n - 1) for i, n in worst)
        if allowed is None:
            return float(blocks.max()), is_lowest and max(blocks.shape) > 4
        return float(np.max(blocks / (1 + _block_means(power_of(allowed), count)))), is_lowest
    # With no blur to be wrong about, a peak is a pattern that the prior has dimmed, and no misfit.
    rings = np.array_split(power.ravel()[np.argsort(radius.ravel())], min(max(groups // 2, 1), 12))
    return max(float(np.median(ring)) for ring in rings), False


def _block_means(power: np.ndarray, count: int) -> np.ndarray:
    for axis, n in enumerate(power.shape):
        starts = np.unique(np.arange(count) * n // count)
        widths = np.diff([*starts, n]).reshape(-1, *[1] * (power.ndim - axis - 1))
        power = np.add.reduceat(power, starts, axis) / widths
    return power
