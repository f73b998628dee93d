"""Whether noise is white, correlated along one axis or along all, by the evidence for each."""

from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.spectra import cosine_basis
from jaxsapg.noise._noise_floor import STEPS, Floor, fit_floor
from jaxsapg.noise._patches import Patches
from jaxsapg.noise._patterns import Patterns, coefficients

# For each value. It is what a spectrum gains that is 15 % from white. That harms nothing, and the
# laws of a scene are no more exact.
_LEAST_EVIDENCE = 0.15**2 / 4
# Noise is seen bare if it has the first share of the variance, in the second of the patches.
_BARE_SHARE, _BARE_PATCHES = 0.8, 0.15
# White noise within this factor of the values' rounding means that none was found.
ABOVE_ROUNDING = 4.0
# Smoothing for twice the true variance does as much harm as good. That must be feared where the
# variance was cut by this share for lack of bare patches.
_DOUBTED = 0.6
# Undoing the blur raises the floor of an even texture by under 20 times what it does to its slowest
# patterns, since patches cannot resolve the blur's zeros. Noise after a wide blur rises by 10⁴.
_AMPLIFIED = 25.0
# They give the evidence to about a fifth of the least that counts.
_PROOF_PATCHES = 600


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
    white, coloured = (_fits(patches, patterns, least, is_white=each) for each in (True, False))
    level, of_colours = white[0].spectrum.mean(), white[-1].spectrum.mean()
    is_shared = level > (1 + len(finest)) * of_colours
    # A blur would amplify noise that is missed, so if there is no other, any evidence will do.
    is_urgent = psf is not None and level < ABOVE_ROUNDING * least
    is_correlated = bool(is_shared or _gain(white, coloured) > _LEAST_EVIDENCE * (not is_urgent))
    if is_correlated and len(patches.sides) > 1:
        # A scanner's amplifier acts along its lines. The simpler form takes in less of a texture.
        spectrum = coloured[0].spectrum
        axis = int(np.argmin([spectrum.take(-1, a).mean() for a in range(spectrum.ndim)]))
        scanned = _fits(patches, simpler := patterns.along(axis), least)
        if _gain(scanned, coloured) < min(_LEAST_EVIDENCE, _gain(white, scanned) / 4):
            patterns, coloured = simpler, scanned

    powers = patterns.variances(coloured[0].spectrum[None])[0]
    trusted, rival = trust(coloured[0], patterns), None
    if psf is None:
        # The same doubt as in `trust`, of the finest patterns, in which white noise is read.
        finer = patterns.trends[:, 0] > np.median(patterns.trends[:, 0])
        level *= np.quantile(white[0].shares[:, finer].mean(1), 1 - _BARE_PATCHES) ** 2
        if is_correlated and trusted < _DOUBTED:
            used = trusted * powers.mean()
            rival = max(level, powers.mean(), key=lambda each: abs(np.log(each / used)))
    elif trusted < _DOUBTED and not (is_shared or is_urgent):
        # An even texture would be lost for noise. Only what deblurring amplifies must be feared.
        unblurred = (powers - powers.min()) / patterns.gains
        slowest = np.argsort(patterns.trends[:, 0])[: len(powers) // 16 + 1]
        is_correlated &= bool(unblurred.max() > _AMPLIFIED * np.median(unblurred[slowest]))
    return Verdict(is_correlated, level, rival, patterns)


def _fits(
    patches: Patches, patterns: Patterns, least: float, *, is_white: bool = False
) -> list[Floor]:
    """Of the brightness, and of the first difference between channels."""
    few = patches.some(_PROOF_PATCHES)
    energy = coefficients(few.values, few.sides, mixed=True)[:2] ** 2
    options: Any = {"worth": few.worth, "least": least, "steps": STEPS, "is_white": is_white}
    return [fit_floor(each, patterns, **options) for each in energy]


def _gain(simple: list[Floor], rich: list[Floor]) -> float:
    return sum(max(b.evidence - a.evidence, 0) for a, b in zip(simple, rich, strict=True))


def trust(floor: Floor, patterns: Patterns) -> float:
    """The share of a floor that is taken for noise: all, if some patches show it bare.

    Where the scene outweighs it everywhere, the fit rests on the scene's laws alone, and takes in
    whatever they miss. Its standard deviation is then cut in proportion to how much of it is seen.
    """
    powers = patterns.variances(floor.spectrum[None])[0]
    seen = np.quantile(floor.shares @ powers, 1 - _BARE_PATCHES) / powers.sum()
    return min(float(seen) / _BARE_SHARE, 1) ** 2
