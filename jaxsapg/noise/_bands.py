"""Spectra as a part that depends on the size of the frequency alone, and one for its direction."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import along, total
from jaxsapg._core.spectra import matrix_function

# Band j is centred on j / BANDS_PER_CYCLE cycles per pixel.
BANDS_PER_CYCLE = 24


class Spectrum(NamedTuple):
    """The fields `spectrum` and `anisotropy` of a `Detector`."""

    bands: Float[np.ndarray, "bands channels channels"]
    anisotropy: Float[np.ndarray, "*frequencies channels channels"] | None = None

    @staticmethod
    def of(table: Float[np.ndarray, "*frequencies channels channels"]) -> "Spectrum":
        """From the power at evenly spaced frequencies, from 0 to ½ along each axis."""
        cycles = [np.linspace(0, 0.5, n) for n in table.shape[:-2]]
        count = len(band_frequencies(len(cycles)))
        fine = [np.linspace(0, 0.5, BANDS_PER_CYCLE + 1)] * len(cycles)
        weights = interpolated(np.eye(count), _radii(fine).ravel())
        weights[-1] += 1e-9  # the last band may lie beyond the corner
        values = _resampled(table, fine).reshape(-1, *table.shape[-2:])
        bands = np.tensordot(weights / weights.sum(0, keepdims=True), values, (0, 0))
        inverse = matrix_function(interpolated(bands, _radii(cycles)), -0.5, 1e-12)
        return Spectrum(bands, inverse @ table @ inverse)

    def at(self, cycles: list[np.ndarray]) -> Float[np.ndarray, "*modes channels channels"]:
        """On the grid of these frequencies along each axis, in cycles per pixel."""
        if self.anisotropy is None:
            return interpolated(self.bands, _radii(cycles))
        nodes = [np.linspace(0, 0.5, n) for n in self.anisotropy.shape[:-2]]
        root = matrix_function(interpolated(self.bands, _radii(nodes)), 0.5)
        return _resampled(root @ self.anisotropy @ root, cycles)

    def root_at(self, cycles: list[np.ndarray]) -> Float[np.ndarray, "*modes channels channels"]:
        """The square root of `at`, interpolated, since an image has too many modes to factorise."""
        nodes = [np.linspace(0, 0.5, 96 // len(cycles) ** 2 + 1)] * len(cycles)
        return _resampled(matrix_function(self.at(nodes), 0.5), cycles)

    def covariance(self, ndim: int, lag: int = 0) -> Float[np.ndarray, "axes channels channels"]:
        """Of two pixels `lag` apart along each axis."""
        cycles = np.fft.fftfreq(max(48 // ndim, 4 * abs(lag)))
        power, wave = self.at([cycles] * ndim), np.cos(2 * np.pi * lag * cycles)
        space = tuple(range(ndim))
        return np.stack([np.mean(power * along(a, power.ndim, wave), space) for a in space])


def variances(table: np.ndarray) -> np.ndarray:
    """Of each channel, under the power at evenly spaced frequencies from 0 to ½ along each axis."""
    for _ in range(table.ndim - 2):
        table = np.trapezoid(table, dx=1 / (len(table) - 1), axis=0)
    return np.diag(table)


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


def _radii(cycles: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(total(along(axis, len(cycles), f**2) for axis, f in enumerate(cycles)))


def _resampled(table: np.ndarray, cycles: list[np.ndarray]) -> np.ndarray:
    for axis, wanted in enumerate(cycles):
        nodes = np.linspace(0, 0.5, table.shape[axis])
        weights = np.stack([np.interp(np.abs(wanted), nodes, unit) for unit in np.eye(len(nodes))])
        table = np.moveaxis(np.tensordot(weights, table, (0, axis)), 0, axis)
    return table
