"""Whether noise is correlated, and if so its spectrum and how its level varies."""

import functools
from typing import NamedTuple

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
# Factors on that. Under a blur, noise that is missed gets amplified, while texture that is taken for
# noise only stays soft. With no blur that texture is lost, which is a risk where no patch is bare.
_UNDER_A_BLUR, _UNDER_TEXTURE = 0.25, 2.0
# Noise is seen bare if it is more than twice the scene, in this share of the patches.
_BARE_SHARE, _BARE_PATCHES = 0.7, 0.15
# Two readings that differ by less in σ give much the same result.
_APART = 2.0
# Of the fit: for a first look, for the level alone, and in full.
_FIRST_STEPS, _LEVEL_STEPS, _STEPS = 6, 12, 20
# They give the evidence to about a fifth of the least that counts.
_FIRST_PATCHES, _PROOF_PATCHES = 300, 600
# In the standard deviation of the log spectrum. Chance gives a first look about half of it.
_FLAT = 0.2
# The brightness and so many differences between channels have a spectrum each. Others share the last.
_MOST_COMPONENTS = 4


class Correlated(NamedTuple):
    # At the frequencies of `Patterns.terms`.
    spectrum: Float[np.ndarray, "*frequencies channels channels"]
    variation: Variation | None


class Verdict(NamedTuple):
    is_correlated: bool
    # The variance of the brightness's noise, if it is white.
    white: float
    # Where that is in doubt, the variance under the reading that was not chosen.
    rival: float | None


def verdict(patches: Patches, psf: np.ndarray | None, least: float) -> Verdict | None:
    """None if a first look shows that the noise is white."""
    patterns = Patterns.of(patches.sides, psf)

    def fits(count: int, steps: int, *, is_white: bool = False) -> list[Floor]:
        """Of the brightness, and of the first difference between channels."""
        few = patches.some(count)
        energy = _coefficients(few.values, few.sides, mixed=True)[:2] ** 2
        options = {"worth": few.worth, "least": least, "steps": steps, "is_white": is_white}
        return [fit_floor(each, patterns, **options) for each in energy]

    if np.log([each.spectrum for each in fits(_FIRST_PATCHES, _FIRST_STEPS)]).std() < _FLAT:
        return None
    white, coloured = (fits(_PROOF_PATCHES, _STEPS, is_white=each) for each in (True, False))
    gain = max(b.evidence - a.evidence for a, b in zip(white, coloured, strict=True))
    levels = [each.spectrum.mean() for each in white]
    # A scene's own grain is grey too, so only a correlation of the channels above a half counts.
    is_shared = levels[0] > (1 + patches.values.shape[1]) * levels[-1]
    powers = patterns.variances(coloured[0].spectrum[None])[0]
    is_bare = (
        np.quantile(coloured[0].shares @ powers, 1 - _BARE_PATCHES) > _BARE_SHARE * powers.sum()
    )
    needed = _LEAST_EVIDENCE * (
        _UNDER_A_BLUR if psf is not None else 1 if is_bare else _UNDER_TEXTURE
    )
    is_correlated = bool(is_shared or gain > needed)
    readings = levels[0], powers.mean()
    is_open = (
        psf is None
        and not is_bare
        and gain > _LEAST_EVIDENCE
        and readings[1] > _APART**2 * readings[0]
    )
    return Verdict(is_correlated, levels[0], readings[not is_correlated] if is_open else None)


def correlated(
    patches: Patches, means: np.ndarray, shape: Shape, psf: np.ndarray | None, least: float
) -> Correlated:
    """`means` are those that the patches had before they were divided by a noise level."""
    patterns, values, channels = Patterns.of(patches.sides, psf), patches.values, means.shape[1]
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
    anchor = floors[0].spectrum.flat[0]
    floors += [fit(each**2, steps=_STEPS, anchor=anchor) for each in components[1:_MOST_COMPONENTS]]
    floors += floors[-1:] * (channels - len(floors))
    spreads = np.sqrt(np.stack([each.spectrum for each in floors], -1))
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
    """The correlation of the components' noise at each frequency, from where it outweighs the scene."""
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
