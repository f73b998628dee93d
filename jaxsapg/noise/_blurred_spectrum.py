"""The spectrum of the noise, read at the frequencies that a known blur removes.

Within each band the image's power is scene·|Ĥ|² + noise, and |Ĥ|² varies, so a regression tells
the two apart. The noise so found includes the error of the PSF, which harms a restoration alike.
Patches cannot show that error, since it grows with the scene and lies in narrow dips of |Ĥ|².
"""

import numpy as np
from jaxtyping import Float

from jaxsapg._core.spectra import (
    centre,
    cosine_basis,
    direction_basis,
    is_compact,
    periodogram,
    radii,
    windowed_gain,
)
from jaxsapg.noise._bands import band_frequencies, band_of

# The upper limits bound the time. A band needs several modes for each term of its fit.
_MOST_PIXELS = 2**16
_FEWEST_MODES, _MOST_MODES = 40, 1200
# Below this band the scene drowns any noise, and varies most with direction.
_FIRST_BAND = 4
# Of noise to scene, relative to a band's typical |Ĥ|².
_RATIOS = np.r_[0, np.geomspace(1e-3, 1e3, 31)]
# How far the fit may worsen, as a χ², for a noise level that is likely and for one that is certain.
_LIKELY, _CERTAIN = 2.0, 10.0
# The noise counts as correlated if two bands are certainly this far above the finest.
_LEAST_EXCESS = 1.5
# From one band to the next, unless more is certain.
_MOST_FALL = 2.5


def blurred_spectrum(
    image: Float[np.ndarray, "*space channels"], psf: np.ndarray
) -> Float[np.ndarray, "bands channels channels"] | None:
    """The noise power in each band, for an image whose white noise is 1; None if that is all."""
    channels, space = image.shape[-1], tuple(range(psf.ndim))
    # Brightness, and differences between the channels.
    mixes = cosine_basis(channels)
    power = periodogram(centre(image, space, _MOST_PIXELS * channels) @ mixes, space)
    # A lone object in the middle counts for more under the window than it does in the image.
    power *= min(image.var(space).mean() / (power.mean() + 1e-30), 1)
    if not is_compact(psf, shape := power.shape[:-1]):
        return None
    gain, bands = windowed_gain(psf, shape).ravel(), band_of(radii(shape)).ravel()
    log_power = np.log(power.reshape(-1, channels) + 1e-30) + np.euler_gamma

    likely, certain = np.zeros((2, len(band_frequencies(len(shape))), channels))
    for band in range(_FIRST_BAND, len(likely)):
        modes = np.flatnonzero(bands[: len(bands) // 2] == band)  # the other half mirrors these
        if len(modes) >= _FEWEST_MODES:
            modes = modes[:: len(modes) // _MOST_MODES + 1]
            directions = direction_basis(modes, shape)
            for channel in range(channels):
                bounds = _least_noise(log_power[modes, channel], gain[modes], directions)
                likely[band, channel], certain[band, channel] = bounds
    finest = max(np.median(likely[2 * len(likely) // 3 :, 0]), 1)
    if np.count_nonzero(certain[:, 0] > _LEAST_EXCESS * finest) < 2:
        return None
    levels = np.maximum(likely, 1e-3)
    for band in reversed(range(len(levels) - 1)):
        finer = levels[band + 1]
        levels[band] = np.clip(levels[band], finer, np.maximum(_MOST_FALL * finer, certain[band]))
    last = np.flatnonzero(likely[:, 0])[-1]
    levels[last:] = levels[last]
    return np.einsum("ik,bk,jk->bij", mixes, levels, mixes)


def _least_noise(
    log_power: np.ndarray, gain: np.ndarray, directions: np.ndarray
) -> tuple[float, float]:
    """The least noise levels that fit a band. Logarithms keep peaks from swaying them.

    A scene that is strongest along the blur would pass for noise, so it may vary with direction.
    """
    ratios = np.median(gain) * _RATIOS[:, None]
    scenes = log_power - np.log(gain + ratios)
    smooth = scenes @ directions @ directions.T
    spread = np.mean((scenes - smooth) ** 2, 1)
    where_noise_shows = 1 / (gain + ratios)
    levels = ratios[:, 0] * np.exp(np.average(smooth, 1, where_noise_shows))
    # Under the window about half the modes are independent.
    worsening = (spread / spread.min() - 1) * len(gain) / 2
    return levels[worsening <= _LIKELY].min(), levels[worsening <= _CERTAIN].min()
