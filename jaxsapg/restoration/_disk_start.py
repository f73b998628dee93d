"""A first radius for a disk-shaped PSF, from the rings of zeros in the image's spectrum.

The marginal likelihood has a local maximum wherever some of the model's rings meet the data's, so
an iteration must start near the right one.
"""

import dataclasses
import math

import numpy as np

from jaxsapg._core.arrays import along, total
from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import centre, periodogram
from jaxsapg._core.unknown import Unknown
from jaxsapg.psf import Parametric, disk

_MOST_PIXELS = 2**16
_RADII = np.geomspace(0.8, 10.5, 80)
# Of the scene's power against 1/frequency².
_EXPONENTS = (1.0, 1.3, 1.6)


def with_disk_start(observed: Observed, sigma: float) -> Observed:
    radius = _radius(observed, sigma)
    # Early on x is still blurred, which would drag the radius down into another local maximum.
    nearby = Unknown(
        radius, lower=min(0.88 * radius, radius - 0.5), upper=max(1.12 * radius, radius + 0.5)
    )
    return dataclasses.replace(
        observed, psf=Parametric("disk", ndim=len(observed.space), radius=nearby)
    )


def _radius(observed: Observed, sigma: float) -> float:
    """By Whittle's likelihood for a scene with a power-law spectrum, blurred, plus white noise."""
    power = _periodogram(observed) / sigma**2
    ndim, frequencies = power.ndim, [np.fft.fftfreq(n) for n in power.shape]
    roughness = total(along(i, ndim, np.sin(np.pi * f) ** 2) for i, f in enumerate(frequencies))
    used = roughness > 0.01  # below this the window's leakage dominates
    power, roughness = power[used], roughness[used]

    def loss(signal: np.ndarray) -> float:
        level = power.sum() / signal.sum()
        for _ in range(6):
            variance = 1 + level * signal
            level *= np.sum(power * signal / variance**2) / np.sum(signal / variance)
        return float(np.sum(np.log1p(level * signal) + power / (1 + level * signal)))

    def best_loss(radius: float) -> float:
        gain = np.abs(np.fft.fftn(disk(radius, ndim), used.shape, range(ndim)))[used] ** 2
        return min(loss(gain * roughness**-exponent) for exponent in _EXPONENTS)

    return float(min(_RADII, key=best_loss))


def _periodogram(observed: Observed) -> np.ndarray:
    """Of the tapered centre, with the mean over any channels."""
    field, space = observed.start, observed.space
    pixels = math.prod(field.shape[axis] for axis in space)
    if observed.mask is not None:
        field = np.where(observed.mask, field, observed.values.mean())
    power = periodogram(centre(field, space, _MOST_PIXELS * field.size // pixels), space)
    return power if observed.channel_axis is None else power.mean(observed.channel_axis)
