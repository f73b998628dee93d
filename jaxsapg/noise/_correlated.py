"""Whether noise is correlated, and if so its spectrum and how its level varies."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import gaussian_filter
from jaxsapg._core.spectra import cosine_basis
from jaxsapg.noise._noise_floor import Floor, fit_floor
from jaxsapg.noise._patches import Patches
from jaxsapg.noise._patterns import Patterns, cosine_patterns
from jaxsapg.noise._variation import Features, Variation

# For each value. It is what a spectrum gains that is 15 % from white. That harms nothing, and the
# laws of a scene are no more exact.
_LEAST_EVIDENCE = 0.15**2 / 4
# Noise is seen bare if it has the first share of the variance, in the second of the patches.
_BARE_SHARE, _BARE_PATCHES = 0.6, 0.15
# White noise within this factor of the values' rounding means that none was found.
ABOVE_ROUNDING = 4.0
# Smoothing for twice the true variance does as much harm as good. That must be feared where the
# variance was cut by this share for lack of bare patches.
_DOUBTED = 0.75
# Undoing the blur raises the floor of an even texture by under 20, relative to its slowest patterns,
# where patches are too small to resolve the blur's zeros. Noise after a wide blur rises by 10⁴.
_AMPLIFIED = 25.0
# Of the fit: for the level alone, and in full.
_LEVEL_STEPS, _STEPS = 12, 20
# They give the evidence to about a fifth of the least that counts.
_PROOF_PATCHES = 600
# A camera's colour matrix keeps grey, and enlarges the differences of its channels about so much.
_SATURATION = 1.5
# So many of the channels' sum and differences have a spectrum each. Others share the last.
_MOST_COMPONENTS = 4


class Correlated(NamedTuple):
    # At the frequencies of `Patterns.terms`.
    spectrum: Float[np.ndarray, "*frequencies channels channels"]
    variation: Variation | None


class Verdict(NamedTuple):
    is_correlated: bool
    # The variance of the brightness's noise, if it is white.
    white: float
    # Where texture hides the noise, the variance under the most different reading that fits.
    rival: float | None
    # With the fewest terms of the spectrum that the evidence allows.
    patterns: Patterns


def verdict(
    patches: Patches, psf: np.ndarray | None, least: float, *, is_level: bool
) -> Verdict | None:
    """None if a first look shows white noise; `is_level` is that of each channel's detail."""
    finest = np.diff(patches.values[:: len(patches.values) // 200 + 1], 4).swapaxes(0, 1)
    spreads = np.median(np.abs(np.tensordot(cosine_basis(len(finest)), finest, (0, 0))), (1, 2))
    # A scene's own grain is grey too, so only a correlation of the channels above a half counts.
    if is_level and spreads[0] ** 2 <= (1 + len(finest)) * spreads[-1] ** 2:
        return None
    patterns = Patterns.of(patches.sides, psf)

    def fits(patterns: Patterns, *, is_white: bool = False) -> list[Floor]:
        """Of the brightness, and of the first difference between channels."""
        few = patches.some(_PROOF_PATCHES)
        energy = _coefficients(few.values, few.sides, mixed=True)[:2] ** 2
        options: Any = {"worth": few.worth, "least": least, "steps": _STEPS, "is_white": is_white}
        return [fit_floor(each, patterns, **options) for each in energy]

    def gain_of(simple: list[Floor], rich: list[Floor]) -> float:
        return sum(max(b.evidence - a.evidence, 0) for a, b in zip(simple, rich, strict=True))

    white, coloured = fits(patterns, is_white=True), fits(patterns)
    gain = gain_of(white, coloured)
    levels = [each.spectrum.mean() for each in white]
    is_shared = levels[0] > (1 + len(finest)) * levels[-1]
    # A blur would amplify noise that is missed, so if there is no other, any evidence will do.
    is_urgent = psf is not None and levels[0] < ABOVE_ROUNDING * least
    is_correlated = bool(is_shared or gain > _LEAST_EVIDENCE * (not is_urgent))
    if is_correlated and len(patches.sides) > 1:
        # A scanner's amplifier acts along its lines. The simpler form takes in less of a texture.
        spectrum = coloured[0].spectrum
        axis = int(np.argmin([spectrum.take(-1, a).mean() for a in range(spectrum.ndim)]))
        scanned = fits(simpler := patterns.along(axis))
        if gain_of(scanned, coloured) < min(_LEAST_EVIDENCE, gain_of(white, scanned) / 4):
            patterns, coloured = simpler, scanned
    powers = patterns.variances(coloured[0].spectrum[None])[0]
    level = levels[0]
    if psf is None:
        # The same doubt as in `_trust`, of the finest patterns, in which white noise is read.
        finer = patterns.trends[:, 0] > np.median(patterns.trends[:, 0])
        level *= np.quantile(white[0].shares[:, finer].mean(1), 1 - _BARE_PATCHES) ** 2
    trust, rival = _trust(coloured[0], patterns), None
    if is_correlated and psf is None and trust < _DOUBTED:
        used = trust * powers.mean()
        rival = max(level, powers.mean(), key=lambda each: abs(np.log(each / used)))
    if psf is not None and trust < _DOUBTED and not (is_shared or is_urgent):
        # An even texture would be lost for noise. Only what deblurring amplifies must be feared.
        unblurred = (powers - powers.min()) / patterns.gains
        slowest = np.argsort(patterns.trends[:, 0])[: len(powers) // 16 + 1]
        is_correlated &= bool(unblurred.max() > _AMPLIFIED * np.median(unblurred[slowest]))
    return Verdict(is_correlated, level, rival, patterns)


def _trust(floor: Floor, patterns: Patterns) -> float:
    """The share of a floor that is taken for noise: all, if some patches show it bare.

    Where the scene outweighs it everywhere, the fit rests on the scene's laws alone, and takes in
    whatever they miss. Its standard deviation is then cut in proportion to how much of it is seen.
    """
    powers = patterns.variances(floor.spectrum[None])[0]
    seen = np.quantile(floor.shares @ powers, 1 - _BARE_PATCHES) / powers.sum()
    return min(float(seen) / _BARE_SHARE, 1) ** 2


def correlated(
    patches: Patches, means: np.ndarray, shape: Shape, patterns: Patterns, least: float
) -> Correlated:
    """`means` are those that the patches had before they were divided by a noise level."""
    values, channels = patches.values, means.shape[1]
    fit = functools.partial(fit_floor, patterns=patterns, worth=patches.worth, least=least)
    variation, levels = None, np.zeros(means.shape)
    if channels <= _MOST_COMPONENTS:
        features = Features(means, patches.places)
        energy = _coefficients(values, patches.sides, mixed=False) ** 2
        own = [fit(e, steps=_LEVEL_STEPS, features=features.of(c)) for c, e in enumerate(energy)]
        variation = features.variation([each.weights for each in own], shape)
        levels = np.stack([features.of(c) @ each.weights for c, each in enumerate(own)], 1)
        levels -= np.log(np.exp(levels).mean(0, keepdims=True))
    evened = values * np.exp(-levels / 2, dtype=np.float32)[..., None]
    components = _coefficients(evened, patches.sides, mixed=True)
    floors = [fit(components[0] ** 2, steps=_STEPS)]
    # A sensor's channels are independent, and demosaicing mixes only their finer detail.
    anchor = _SATURATION**2 * floors[0].spectrum.flat[0]
    floors += [fit(each**2, steps=_STEPS, anchor=anchor) for each in components[1:_MOST_COMPONENTS]]
    floors += floors[-1:] * (channels - len(floors))
    spreads = np.sqrt(
        np.stack([each.spectrum for each in floors], -1) * _trust(floors[0], patterns)
    )
    spectrum = (
        _coherence(components, floors, patches.sides) * spreads[..., None] * spreads[..., None, :]
    )
    mixes = cosine_basis(channels)
    return Correlated(
        np.einsum("ia,...ab,jb->...ij", mixes, spectrum, mixes, optimize=True), variation
    )


def _coefficients(values: np.ndarray, sides: Shape, *, mixed: bool) -> np.ndarray:
    """For each channel, or if `mixed` for their sum and their differences."""
    centred = values - values.mean(2, keepdims=True)
    found = (centred.reshape(-1, values.shape[2]) @ cosine_patterns(sides)).reshape(
        *values.shape[:2], -1
    )
    mixes = cosine_basis(values.shape[1]) if mixed else np.eye(values.shape[1])
    return np.tensordot(mixes.astype(np.float32), found, (0, 1))


def _coherence(components: np.ndarray, floors: list[Floor], sides: Shape) -> np.ndarray:
    """The correlation of the components' noise at each frequency, from where it is seen."""
    count, space = len(components), tuple(range(len(sides)))
    weights = np.prod([each.shares for each in floors[:_MOST_COMPONENTS]], 0)
    by_pattern = np.ascontiguousarray((components * weights[None]).T)
    products = by_pattern.mT @ by_pattern
    # Each pattern counts by its patches, and the constant one, which was not measured, not at all.
    spreads = np.sqrt(np.einsum("kii->ki", products)) + 1e-30
    products *= np.sum(weights**2, 0)[:, None, None] / spreads[:, :, None] / spreads[:, None]
    table = np.concatenate([0 * products[:1], products]).reshape(*sides, count, count)
    table = gaussian_filter(np.pad(table, [(0, 1)] * len(sides) + [(0, 0)] * 2, "edge"), 0.7, space)
    table += 1e-6 * np.eye(count).reshape(*[1] * len(sides), count, count)
    spreads = np.sqrt(np.einsum("...ii->...i", table))
    return table / spreads[..., None] / spreads[..., None, :]
