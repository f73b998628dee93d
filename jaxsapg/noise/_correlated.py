"""The spectrum of correlated noise, and how its level varies."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import gaussian_filter
from jaxsapg._core.spectra import cosine_basis
from jaxsapg.noise._noise_floor import STEPS, Floor, fit_floor
from jaxsapg.noise._patches import Patches
from jaxsapg.noise._patterns import Patterns, coefficients
from jaxsapg.noise._variation import Features, Variation
from jaxsapg.noise._verdict import trust

# The level settles sooner than the spectrum.
_LEVEL_STEPS = 12
# A camera's colour matrix keeps grey, and enlarges the differences of its channels about so much.
_SATURATION = 1.5
# So many of the channels' sum and differences have a spectrum each. Others share the last.
_MOST_COMPONENTS = 4


class Correlated(NamedTuple):
    # At the frequencies of `Patterns.terms`.
    spectrum: Float[np.ndarray, "*frequencies channels channels"]
    variation: Variation | None


def correlated(
    patches: Patches,
    means: np.ndarray,
    shape: Shape,
    patterns: Patterns,
    least: float,
    *,
    is_blurred: bool,
) -> Correlated:
    """`means` are those that the patches had before they were divided by a noise level."""
    values, channels = patches.values, means.shape[1]
    fit = functools.partial(fit_floor, patterns=patterns, worth=patches.worth, least=least)
    variation, levels = None, np.zeros(means.shape)
    if channels <= _MOST_COMPONENTS:
        features = Features(means, patches.places)
        energy = coefficients(values, patches.sides, mixed=False) ** 2
        own = [fit(e, steps=_LEVEL_STEPS, features=features.of(c)) for c, e in enumerate(energy)]
        variation = features.variation([each.weights for each in own], shape)
        levels = np.stack([features.of(c) @ each.weights for c, each in enumerate(own)], 1)
        levels -= np.log(np.exp(levels).mean(0, keepdims=True))
    evened = values * np.exp(-levels / 2, dtype=np.float32)[..., None]
    components = coefficients(evened, patches.sides, mixed=True)
    floors = [fit(components[0] ** 2, steps=STEPS)]
    # A sensor's channels are independent, and demosaicing mixes only their finer detail.
    anchor = _SATURATION**2 * floors[0].spectrum.flat[0]
    floors += [fit(each**2, steps=STEPS, anchor=anchor) for each in components[1:_MOST_COMPONENTS]]
    floors += floors[-1:] * (channels - len(floors))
    # Under a blur it is safer to take a texture for noise than the reverse.
    share = 1.0 if is_blurred else trust(floors[0], patterns)
    spreads = np.sqrt(np.stack([each.spectrum for each in floors], -1) * share)
    spectrum = (
        _coherence(components, floors, patches.sides) * spreads[..., None] * spreads[..., None, :]
    )
    mixes = cosine_basis(channels)
    return Correlated(
        np.einsum("ia,...ab,jb->...ij", mixes, spectrum, mixes, optimize=True), variation
    )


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
