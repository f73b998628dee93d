"""Spectra that depend on the size of the frequency alone, kept at evenly spaced sizes."""

import math

import numpy as np
from jaxtyping import Float

from jaxsapg._core.spectra import radii

# Band j is centred on j / BANDS_PER_CYCLE cycles per pixel.
BANDS_PER_CYCLE = 24


def band_frequencies(ndim: int) -> Float[np.ndarray, " bands"]:
    """Out to the corner of the spectrum."""
    return np.arange(math.ceil(BANDS_PER_CYCLE * math.sqrt(ndim) / 2) + 1) / BANDS_PER_CYCLE


def band_of(radius: np.ndarray) -> np.ndarray:
    return np.rint(radius * BANDS_PER_CYCLE).astype(int)


def interpolated(bands: Float[np.ndarray, "bands ..."], radius: np.ndarray) -> np.ndarray:
    place = np.minimum(radius * BANDS_PER_CYCLE, len(bands) - 1.001)
    index = place.astype(int)
    share = (place - index).reshape(place.shape + (1,) * (bands.ndim - 1)).astype(bands.dtype)
    return (1 - share) * bands[index] + share * bands[index + 1]


def covariance_at(bands: Float[np.ndarray, "bands ..."], ndim: int, lag: int = 0) -> np.ndarray:
    """The covariance of two pixels `lag` apart along an axis, for noise with this spectrum."""
    shape = (max(64 // ndim, 4 * abs(lag)),) * ndim
    radius = radii(shape).ravel()
    phase = np.broadcast_to(np.cos(2 * np.pi * lag * np.fft.fftfreq(shape[0])), shape).ravel()
    return np.tensordot(phase @ interpolated(np.eye(len(bands)), radius) / len(radius), bands, 1)
