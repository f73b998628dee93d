"""Whether the data show a tone curve, or noise that multiplies the signal."""

import dataclasses
import math

import numpy as np

from jaxsapg._core.host import gaussian_filter
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import centre, cosine_basis, transfer, radii
from jaxsapg.noise import Detector
from jaxsapg.restoration._inspect._curve import Curve

# At an edge, a scene has about so many times its mean power.
_EDGE_POWER = 4.0
_MOST_PIXELS, _BLOCK = 2**16, 12
# Chance goes so many standard errors one way in one picture of a thousand.
_STANDARD_ERRORS = 3.1


def shows_srgb(observed: Observed, sigma: float) -> float:
    """Whether an 8-bit picture was blurred before the sRGB curve was applied.

    Some frequencies hold nothing but noise, since the blur removed them. A curve that is applied
    after the blur fills them again near edges, and undoing it empties them.
    """
    image = channels_last(observed.filled(observed.y), observed.channel_axis)
    image = centre(image, (0, 1), _MOST_PIXELS * image.shape[-1])
    shape, curve = image.shape[:2], Curve("srgb", 255.0)
    # Wiener's residual, for a scene with a 1/frequency² spectrum and the picture's contrast.
    radius = np.maximum(radii(shape), 1 / max(shape))
    scene = _EDGE_POWER * image.var() / radius**2 / np.mean(1 / radius**2)
    rest = sigma**2 / (sigma**2 + scene * np.abs(transfer(observed.psf, shape)) ** 2)
    taper = np.outer(*map(_taper, shape))[..., None]

    def filtered(field: np.ndarray, gains: np.ndarray) -> np.ndarray:
        modes = np.fft.rfftn(field, axes=(0, 1)) * gains[:, : shape[1] // 2 + 1, None]
        return np.fft.irfftn(modes, shape, (0, 1))

    spreading = np.fft.fftn(np.fft.ifftn(rest).real ** 2).real

    def energies(field: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """In blocks, the logarithm of the residual's power over that of the noise alone."""
        residual = filtered((field - field.mean((0, 1))) * taper, rest)
        expected = filtered((slope * taper) ** 2, spreading)
        return np.log(_blocks(residual**2) / _blocks(expected) + 1e-12)

    slope = curve.slope(gaussian_filter(image, 1.0, (0, 1)), sigma)
    gains = energies(image, np.ones(image.shape)) - energies(curve.undone(image), slope)
    weights = _blocks((image - gaussian_filter(image, 3.0, (0, 1))) ** 2) ** 0.5
    gains = gains * weights / weights.mean()
    return float(gains.sum() / (np.linalg.norm(gains) + 1e-12))


def _taper(length: int) -> np.ndarray:
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inward / (2 * _BLOCK), 1)) ** 2


def _blocks(field: np.ndarray) -> np.ndarray:
    """Sums, without those at the border, where the taper adds edges of its own."""
    rows, columns = (n // _BLOCK for n in field.shape[:2])
    cut = field[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK, -1)
    return cut.sum((1, 3, 4))[1:-1, 1:-1]


def is_multiplicative(detector: Detector, observed: Observed) -> bool:
    """Whether the variance follows the square of the signal twice as closely as any line."""
    readings = detector.readings
    if readings is None or not detector.counts_photons or observed.values.min() < 0:
        return False
    channel, signal, variance = readings.channel, readings.brightness, readings.variance
    gain, offset, read = (
        np.ravel(each)[channel] for each in (detector.gain, detector.offset, detector.read_noise)
    )

    def misfit(expected: np.ndarray) -> float:
        gaps = np.log(variance / np.maximum(expected, 1e-3 * variance))
        return float(np.mean([gaps[channel == each].var() for each in np.unique(channel)]))

    return 2**2 * misfit(signal**2) < misfit(gain * np.maximum(signal - offset, 0) + read**2)
