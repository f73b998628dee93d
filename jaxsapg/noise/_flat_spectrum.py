"""The spectrum of the noise, read from the flattest patches of an image with no known blur.

Even those hold some texture, and in some pictures little else. Texture is told from noise by its
spectrum, which keeps rising towards low frequencies where that of noise levels off. The rougher
patches show what this image's texture looks like, and as much of that is removed from the flat ones
as it takes to level their spectrum.
"""

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.spectra import cosine_basis, matrix_function
from jaxsapg.noise._bands import band_frequencies, band_of

Spectrum = Float[np.ndarray, "bands channels channels"]

# Quantiles of the patches' roughness.
FLAT_SHARE, _ROUGH = 0.2, (0.5, 0.95)
# The power of noise falls at most this much from the low band to the middle one: that of white
# noise under a Gaussian of width 0.9 pixels, and of the cameras that we tried.
_LOW, _MIDDLE, _MOST_FALL = 2, 5, 3.3
# The first band of fine detail.
_FINE = 8
# How far a patch may stand out from the other flat ones, in its colours and in all.
_MOST_COLOUR, _MOST_ENERGY = 4.0, 8.0
# Correlated noise lifts the middle patterns over the weak ones by at least this share.
UNLEVEL = 0.08
# The spectrum is scaled by this power of the share that was not texture.
_DOUBT = 0.2
# Tone curves make the noise of photographs vary with brightness, by about this factor at most.
_BINS, _MOST_VARIATION = 10, 2.0


def flat_spectrum(
    patches: Float[np.ndarray, "patches channels pixels"], brightness: np.ndarray, sides: Shape
) -> tuple[Spectrum, Spectrum]:
    """The noise power in each band, and the power of the flattest patches that it is part of."""
    cosines, bands, is_odd = _cosines(sides)
    count, channels, size = patches.shape
    centred = patches - patches.mean(2, keepdims=True)
    coefficients = (centred.reshape(-1, size) @ cosines).reshape(count, channels, size)
    energy = coefficients.sum(1) ** 2
    unevenness = _unevenness(brightness, energy[:, bands >= _FINE].sum(1))
    coefficients /= np.sqrt(unevenness, dtype=np.float32)[:, None, None]

    # In stationary noise a patch's even and odd parts are independent, so each ranks the other.
    flat, rough = np.zeros((2, size, channels, channels))
    for own in (is_odd, ~is_odd):
        roughness = energy[:, ~own & (bands >= _LOW)].sum(1) / unevenness
        limits = np.quantile(roughness, [FLAT_SHARE, *_ROUGH])
        chosen = coefficients[roughness <= limits[0]]
        flat[own] = _powers(chosen[_is_plain(chosen, own, bands)][..., own])
        rough[own] = _powers(
            coefficients[(roughness >= limits[1]) & (roughness <= limits[2])][..., own]
        )
    flat, rough = (_by_band(powers, bands, len(sides)) for powers in (flat, rough))
    return _levelled(_without_texture(flat, matrix_function(rough - flat, 1))), flat


def is_coloured(noise: Spectrum, flat: Spectrum, texture: float) -> bool:
    """Whether the two results of `flat_spectrum` show more than white noise and some texture.

    `texture` is the excess of the image's own middle patterns over its weak ones. Stripes can leak
    into every band, but they leave those level.
    """
    finest = slice(3 * len(noise) // 4, None)

    def ratio(spectrum: Spectrum, coarser: slice, finer: slice) -> float:
        power = _brightness_power(spectrum)
        return float(power[coarser].mean() / (power[finer].mean() + 1e-30))

    # Texture that is left over lifts the lowest bands. Only noise lifts the middle ones too.
    is_steep = ratio(noise, slice(7, 10), finest) > 1.7 or ratio(noise, slice(3, 6), finest) > 8
    # Compression leaves a plateau and then a fall, where the power of texture flattens out.
    fall = ratio(flat, slice(8, 11), finest)
    is_cut = fall > 1.1 and ratio(flat, slice(5, 8), slice(8, 11)) < fall**0.3
    between = noise[7:].mean(0)
    is_shared = between.sum() > (1 + 0.5 * (len(between) - 1)) * np.trace(between) + 1e-30
    return bool((is_steep and texture > 3 * UNLEVEL) or (is_cut and texture > UNLEVEL) or is_shared)


def white_share(noise: Spectrum, texture: float) -> float:
    """How much of the level in the fine detail is white noise, in a picture that is all texture.

    That level is then too high and what is left of the spectrum too low, so this goes halfway.
    """
    if texture < 3 * UNLEVEL:
        return 1.0
    return float(np.clip(np.median(_brightness_power(noise)[_FINE:]), 0.2, 1) ** 0.5)


def _brightness_power(spectrum: Spectrum) -> np.ndarray:
    """The power of the channels' sum, scaled so that for independent channels it is their mean."""
    return spectrum.sum((-2, -1)) / spectrum.shape[-1]


def _cosines(sides: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patterns of the cosine transform as columns, their bands, and which of them are odd."""
    patterns = np.ones((1, 1))
    for side in sides:
        patterns = np.kron(patterns, cosine_basis(side))
    index = np.indices(sides).reshape(len(sides), -1)
    radius = np.linalg.norm(index.T / (2 * np.array(sides)), axis=1)
    return patterns.astype(np.float32), band_of(radius), index.sum(0) % 2 == 1


def _unevenness(brightness: np.ndarray, fine_energy: np.ndarray) -> np.ndarray:
    """Each patch's noise variance over the mean, as far as its brightness tells."""
    bins = np.array_split(np.argsort(brightness), _BINS)
    levels = np.array([np.quantile(fine_energy[members], 0.25) for members in bins]) + 1e-20
    levels = np.clip(levels, np.median(levels) / 3, _MOST_VARIATION * np.quantile(levels, 0.25))
    each = np.interp(brightness, [brightness[members].mean() for members in bins], levels)
    return each / each.mean()


def _is_plain(chosen: np.ndarray, own: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Edges pass for flat if they lie between colours of one brightness, or in one part alone."""
    ranked = chosen[..., ~own & (bands >= _LOW)]
    colour = np.sum((ranked - ranked.mean(1, keepdims=True)) ** 2, (1, 2))
    energy = np.sum(chosen[..., own & (bands >= _LOW)] ** 2, (1, 2))
    is_plain = colour <= _MOST_COLOUR * np.quantile(colour, 0.25)
    return is_plain & (energy <= _MOST_ENERGY * np.median(energy[is_plain]))


def _powers(coefficients: Float[np.ndarray, "patches channels patterns"]) -> np.ndarray:
    by_pattern = np.ascontiguousarray(coefficients.T)
    return by_pattern @ by_pattern.swapaxes(1, 2) / len(coefficients)


def _by_band(powers: np.ndarray, bands: np.ndarray, ndim: int) -> np.ndarray:
    """Means over each band. Stripes fill a few of its patterns, which are left out."""
    filled = np.unique(bands[bands > 0])
    means = []
    for band in filled:
        members = powers[bands == band]
        size = _brightness_power(members)
        means.append(members[size <= 3 * np.quantile(size, 0.3)].mean(0))
    place = np.interp(np.arange(len(band_frequencies(ndim))), filled, np.arange(len(filled)))
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(len(filled))), 0)
    return np.tensordot(weights, means, 1)


def _without_texture(flat: np.ndarray, texture: np.ndarray) -> np.ndarray:
    total, scene = _brightness_power(flat), _brightness_power(texture)
    excess, scene_excess = (power[_LOW] - _MOST_FALL * power[_MIDDLE] for power in (total, scene))
    share = min(
        max(excess, 0) / max(scene_excess, 1e-30), 0.9 * total[_LOW] / (scene[_LOW] + 1e-30)
    )
    # The more was texture, the less certain is the rest, and the less there is to gain from it.
    purity = 1 - share * scene[_LOW] / (total[_LOW] + 1e-30)
    return matrix_function(flat - share * texture, 1) * max(purity, 0.1) ** _DOUBT


def _levelled(spectrum: np.ndarray) -> np.ndarray:
    """With a brightness power that never rises with frequency, nor falls faster than noise's."""
    # A patch cannot show the lowest band, so the rise towards it is continued.
    spectrum[0] = spectrum[1] * np.clip(spectrum[1].trace() / (spectrum[2].trace() + 1e-30), 1, 2)
    spectrum[-3:] = spectrum[-4:].mean(0)  # the corner holds few patterns
    power = _brightness_power(spectrum)
    wanted = np.maximum.accumulate(power[::-1])[::-1]
    steps = (_MIDDLE**1.5 - np.arange(_MIDDLE) ** 1.5) / (_MIDDLE**1.5 - _LOW**1.5)
    wanted[:_MIDDLE] = np.minimum(wanted[:_MIDDLE], wanted[_MIDDLE] * _MOST_FALL**steps)
    channels = spectrum.shape[-1]
    grey = np.full((channels, channels), 1 / channels)
    lowered = np.sqrt(np.minimum(wanted / (power + 1e-30), 1))
    scaling = np.eye(channels) + (lowered - 1)[:, None, None] * grey
    return scaling @ spectrum @ scaling + np.maximum(wanted - power, 0)[:, None, None] * grey
