"""Whether the data show a tone curve, or noise that multiplies the signal."""

import math

import numpy as np

from jaxsapg._core.host import gaussian_filter
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import centre, radii, transfer
from jaxsapg.noise import Detector
from jaxsapg.restoration._inspect._curve import Curve

# At an edge, a scene has about so many times its mean power.
_EDGE_POWER = 4.0
_MOST_PIXELS, _BLOCK = 2**16, 12
# Chance goes so many standard errors one way in one picture of a hundred. A linear picture leans
# the other way, so it does so far more rarely.
_STANDARD_ERRORS = 2.3
# The share of the blocks, the flattest, in which the noise's skew is read; and that of their pixels
# which lie beyond each outer quantile.
_FLAT_SHARE, _TAIL = 0.6, 0.15
_SRGB = Curve("srgb", 255.0)


def shows_srgb(observed: Observed, detector: Detector) -> bool:
    """Whether a picture of 8 bits got its blur or its noise before the sRGB curve."""
    sides = [observed.y.shape[axis] for axis in observed.space]
    if len(sides) != 2 or min(sides) < 5 * _BLOCK:
        return False
    image = channels_last(observed.filled(observed.y), observed.channel_axis)
    image = centre(image, (0, 1), _MOST_PIXELS * image.shape[-1])
    if isinstance(observed.psf, np.ndarray):
        evidence = _emptying(image, observed.psf, detector.sigma)
        if abs(evidence) > _STANDARD_ERRORS:
            return evidence > 0
    # A camera that applies the curve has demosaiced the picture, which correlates its noise.
    return detector.spectrum is not None and not detector.rival_sigma and _is_bent(image)


def _is_bent(image: np.ndarray) -> bool:
    """Whether the noise has the longer tail towards black, and is nearer to even in linear light.

    The mean of such noise lies below the true value, by about 0.6·σ² / y.
    """
    from scipy import special

    values = _in_blocks(image).swapaxes(1, 2).reshape(-1, _BLOCK**2, image.shape[-1])
    # Whole numbers would make quantiles tie.
    values = np.sort(values + np.random.default_rng(0).uniform(-0.5, 0.5, values.shape), 1)
    # Three quantiles that are evenly spaced for Gaussian noise, above any pixels that are clipped.
    lowest = special.ndtri(np.clip(np.mean(values < 1.5, 1, keepdims=True), _TAIL, 1 - _TAIL))
    highest = -special.ndtri(_TAIL) + (lowest - special.ndtri(_TAIL)) / 2
    ranks = special.ndtr([lowest, (lowest + highest) / 2, highest]) * _BLOCK**2
    low, _, high = quantiles = np.array(
        [np.take_along_axis(values, rank.astype(int), 1)[:, 0] for rank in ranks]
    )
    spreads = (high - low) / (highest - lowest)[:, 0]
    is_flat = spreads <= np.quantile(spreads, _FLAT_SHARE, 0, keepdims=True)
    kept = quantiles[:, is_flat & (lowest[:, 0] < 0) & (high < 254)]
    if (count := kept.shape[1] / image.shape[-1]) < 10:
        return False
    recorded, linear = (np.log((c - b) / (b - a)) for a, b, c in (kept, _SRGB.undone(kept)))
    error = recorded.std() / math.sqrt(count)
    return bool(recorded.mean() < -max(_STANDARD_ERRORS * error, abs(linear.mean())))


def _emptying(image: np.ndarray, psf: np.ndarray, sigma: float) -> float:
    """In standard errors, how much undoing the curve empties the frequencies that the blur removed.

    A curve that is applied after the blur fills them again near edges.
    """
    shape = image.shape[:2]
    # Wiener's residual, for a scene with a 1/frequency² spectrum and the picture's contrast.
    radius = np.maximum(radii(shape), 1 / max(shape))
    scene = _EDGE_POWER * image.var() / radius**2 / np.mean(1 / radius**2)
    rest = sigma**2 / (sigma**2 + scene * np.abs(transfer(psf, shape)) ** 2)
    taper, spreading = (
        np.outer(*map(_taper, shape))[..., None],
        np.fft.fftn(np.fft.ifftn(rest).real ** 2).real,
    )

    def filtered(field: np.ndarray, gains: np.ndarray) -> np.ndarray:
        modes = np.fft.rfftn(field, axes=(0, 1)) * gains[:, : shape[1] // 2 + 1, None]
        return np.fft.irfftn(modes, shape, (0, 1))

    def sums(field: np.ndarray) -> np.ndarray:
        """Over blocks, without those at the border, where the taper adds edges of its own."""
        return _in_blocks(field).sum((1, 3, 4))[1:-1, 1:-1]

    def energies(field: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The logarithm of the residual's power over that of the noise alone."""
        residual = filtered((field - field.mean((0, 1), keepdims=True)) * taper, rest)
        return np.log(sums(residual**2) / sums(filtered((slope * taper) ** 2, spreading)) + 1e-12)

    slope = _SRGB.slope(gaussian_filter(image, 1.0, (0, 1)), sigma)
    gains = energies(image, np.ones(image.shape)) - energies(_SRGB.undone(image), slope)
    gains *= np.sqrt(sums((image - gaussian_filter(image, 3.0, (0, 1))) ** 2))
    return float(gains.sum() / (np.linalg.norm(gains) + 1e-12))


def _taper(length: int) -> np.ndarray:
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inward / (2 * _BLOCK), 1)) ** 2


def _in_blocks(field: np.ndarray) -> np.ndarray:
    rows, columns = (n // _BLOCK for n in field.shape[:2])
    return field[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK, -1)


def is_multiplicative(detector: Detector, observed: Observed) -> bool:
    """Whether the variance follows the square of the signal with half the misfit of a line."""
    readings = detector.readings
    if (
        readings is None
        or observed.values.min() < 0
        or len(readings.channel) < 3 * np.size(detector.gain)
    ):
        return False
    channel, signal, variance = readings.channel, readings.brightness, readings.variance
    gain, offset, read = (
        np.ravel(each)[channel] for each in (detector.gain, detector.offset, detector.read_noise)
    )

    def misfit(expected: np.ndarray) -> float:
        return float(np.var(np.log(variance / np.maximum(expected, 1e-3 * variance))))

    # Over less than a doubling of the variance, any law is a line.
    low, high = np.quantile(signal, [0.25, 0.75])
    is_wide = high**2 > 2 * low**2
    return is_wide and 2 * misfit(signal**2) < misfit(
        gain * np.maximum(signal - offset, 0) + read**2
    )
