"""The noise of a picture that was enlarged: measured at its first size, and then interpolated."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape, along
from jaxsapg._core.host import cosine_transform
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import centre
from jaxsapg.noise._bands import BANDS_PER_CYCLE, Spectrum, variances
from jaxsapg.noise._detector import Detector

# Of the first picture's frequencies. A cubic passes these almost unchanged.
_KEPT = 0.8
# The bands of a spectrum resolve no greater factor.
_LARGEST = 7.0
# A period's power over that of the typical one. Chance gives up to 30.
_LEAST_PEAK = 60.0
# The fall in power across the first picture's finest frequency. White noise falls by 18 or more
# under a cubic; the pattern of a mosaic or of interlaced rows brings no fall.
_LEAST_FALL = 12.0
_SHORTEST, _MOST_PIXELS = 64, 2**16


def enlargement(observed: Observed) -> float | None:
    """The factor, from 2 up, if both axes of a picture show that it was interpolated."""
    if len(observed.space) != 2 or observed.mask is not None:
        return None
    image = centre(channels_last(observed.y, observed.channel_axis), (0, 1), _MOST_PIXELS).mean(-1)
    if min(image.shape) < _SHORTEST or not (rows := _period(image)):
        return None
    columns = _period(image.T)
    return rows if columns and math.isclose(rows, columns, rel_tol=0.1) else None


def _period(image: Float[np.ndarray, "rows columns"]) -> float | None:
    """Interpolated rows are smoother than those near the first ones (Gallagher, 2005)."""
    count = 4 * len(image)
    peaks = np.zeros(count // 2 + 1)
    # At a factor of 2 all rows may be alike, and only the steps between them differ.
    for order in (1, 2):
        roughness = np.diff(np.log(np.abs(np.diff(image, order, 0)).mean(1) + 1e-30))
        power = np.abs(np.fft.rfft(roughness * np.hanning(len(roughness)), count)) ** 2
        peaks = peaks + power / (np.median(power) + 1e-30)
    period = count / max(int(np.argmax(peaks)), 1)
    # The blocks of a JPEG give peaks of about one height at all multiples of 1/8.
    if np.max(peaks) < _LEAST_PEAK * max(1, peaks[round(3 * count / 8)] / 10):
        return None
    power = np.mean(cosine_transform(image, (0,)) ** 2, 1)
    shares = np.arange(len(power)) * period / len(power)
    below, above = (power[abs(shares - middle) < 0.1].mean() for middle in (0.7, 1.3))
    return float(period) if period < _LARGEST and below > _LEAST_FALL * above else None


def reduced(observed: Observed, factor: float) -> np.ndarray:
    """The picture on a grid that holds only what was interpolated faithfully."""
    modes = cosine_transform(observed.y, observed.space)
    for axis in observed.space:
        modes = modes.take(np.arange(round(modes.shape[axis] * _KEPT / factor)), axis)
    return cosine_transform(modes, observed.space, inverse=True) * math.sqrt(
        modes.size / observed.y.size
    )


def enlarged(small: Detector, factor: float, shape: Shape) -> Detector:
    """From the noise of the `reduced` picture, under interpolation by cubic splines."""
    cycles = np.linspace(0, 0.5, BANDS_PER_CYCLE + 1)
    first = factor * cycles
    response = 3 * np.sinc(first) ** 4 / (2 + np.cos(2 * np.pi * first))
    gains = (factor / _KEPT) * response**2
    table = along(0, 4, gains) * along(1, 4, gains)
    white = np.eye(np.size(small.read_noise))[None, None]
    if small.spectrum is None:
        table = table * white
    else:
        table = table * Spectrum(small.spectrum, small.anisotropy).at([first / _KEPT] * 2)
    # The zeros of another interpolator lie elsewhere.
    table, share = table + 1e-3 * white, float(variances(table).mean())
    spectrum = Spectrum.of(table / share)
    return dataclasses.replace(
        small.scaled(math.sqrt(share)),
        spectrum=spectrum.bands,
        anisotropy=spectrum.anisotropy,
        variation=small.variation and dataclasses.replace(small.variation, shape=shape),
        readings=small.readings
        and dataclasses.replace(
            small.readings,
            variance=share * small.readings.variance,
            correlation=np.zeros(0),
            power=None,
        ),
    )
