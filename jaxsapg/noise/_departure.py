"""How the noise departs from independent noise with a given law: the parts, put together."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last, near_cube
from jaxsapg._core.spectra import matrix_function
from jaxsapg.noise._bands import Spectrum, variances
from jaxsapg.noise._blurred_spectrum import blurred_spectrum
from jaxsapg.noise._correlated import correlated
from jaxsapg.noise._jpeg import jpeg_spectrum
from jaxsapg.noise._law import Law
from jaxsapg.noise._patches import Frame, Patches
from jaxsapg.noise._variation import Variation
from jaxsapg.noise._verdict import ABOVE_ROUNDING, verdict

# Of a patch, by the number of spatial axes. A side of 12 resolves the spectrum to 1/24.
_PIXELS = {1: 24, 2: 144, 3: 216}
# The first give each term of a spectrum to about 1 %. With fewer than the last it counts as white.
_PATCHES, _FEWEST_INDEPENDENT = 1200, 40
# Of the correlations that `Readings` shows, and the share of the patches that they are seen in.
_LAGS, _FLAT_SHARE = 6, 0.2
# Correlated noise lifts the middle patterns over the weak ones by at least this share, unless both
# hold little but the rounding of the values.
_UNLEVEL = 0.08


class Departure(NamedTuple):
    """Each channel's variance is its law's times `shares`, plus `added` by a JPEG's rounding."""

    shares: Float[np.ndarray, " channels"]
    added: Float[np.ndarray, " channels"]
    spectrum: Spectrum | None = None
    variation: Variation | None = None
    # In place of the shares, that of a reading which fits about as well.
    rival: float | None = None
    correlation: Float[np.ndarray, " lags"] = np.zeros(0)
    power: Float[np.ndarray, "..."] | None = None


def departure_from(
    laws: list[Law], means: np.ndarray, texture: float, frame: Frame, observed: Observed, psf: Any
) -> Departure:
    """`means` are the laws' mean variances. They and the result are in the frame's units."""
    (origin, unit), (*shape, channels) = observed.moments, frame.values.shape
    least, sides = (observed.least_noise / unit) ** 2, near_cube(_PIXELS[len(shape)], shape)
    kernel = psf if isinstance(psf, np.ndarray) else None
    said, variation, table, seen = None, None, None, np.zeros(0)

    # An unknown blur could take the place of any spectrum.
    if psf is kernel and (patches := _patches(frame)) is not None:
        brightness = patches.values.mean(2)
        scale = np.stack([law(b) for law, b in zip(laws, brightness.T, strict=True)], 1) ** -0.5
        patches = patches._replace(values=patches.values * scale[..., None].astype(np.float32))
        is_level = texture < _UNLEVEL and means.mean() > ABOVE_ROUNDING * least
        said = verdict(patches, kernel, least / means.mean(), is_level=is_level)
        seen = _flat_correlation(patches)
        if said and said.is_correlated:
            table, variation = correlated(
                patches,
                brightness,
                tuple(shape),
                said.patterns,
                least / means.mean(),
                is_blurred=kernel is not None,
            )
    power = None if table is None else np.einsum("...ij->...", table) / channels
    # In a picture that is all texture, the finest detail holds more than the noise.
    white = np.maximum(min(said.white, 1) if said else 1, least / means)
    even = np.diag(white) * np.ones((*(side + 1 for side in sides), channels, channels))
    if kernel is not None and frame.seen is None and frame.upper == math.inf:
        bands = blurred_spectrum(frame.values / np.sqrt(means, dtype=np.float32), kernel)
        if bands is not None:
            table = even if table is None else table
            wanted = Spectrum(bands).at([np.linspace(0, 0.5, side + 1) for side in sides])
            table = table + matrix_function(wanted - table, 1)

    shares, added = white if table is None else variances(table), np.zeros(channels)
    if len(shape) == 2:
        rounding = jpeg_spectrum(channels_last(observed.y, observed.channel_axis), sides)
        if rounding is not None:
            added = variances(rounding) / unit**2
            rounding /= unit**2 * np.sqrt(np.outer(means, means))
            table = (even if table is None else table) + rounding
    if table is None:
        return Departure(shares, added, correlation=seen)

    totals = variances(table)
    if variation is not None:
        # A JPEG's rounding is the same everywhere, so only the rest varies.
        variation = dataclasses.replace(
            variation,
            knots=origin + unit * variation.knots,
            by_value=variation.by_value * (shares / totals)[:, None, None],
            by_place=variation.by_place * (shares / totals),
        )
    spectrum = Spectrum.of(table / np.sqrt(np.outer(totals, totals)))
    return Departure(
        shares,
        added,
        spectrum,
        variation,
        None if added.any() else said and said.rival,
        seen,
        power,
    )


def _patches(frame: Frame) -> Patches | None:
    patches = frame.patches(_PIXELS[frame.values.ndim - 1], _PATCHES)
    # Saturated colours are clipped in one channel, and often the noisiest in the others.
    patches = patches.only(np.any([frame.usable(v) for v in patches.values.swapaxes(0, 1)], 0))
    are_enough = len(patches.values) * patches.worth >= _FEWEST_INDEPENDENT
    return patches if are_enough and max(patches.sides) >= _LAGS else None


def _flat_correlation(patches: Patches) -> np.ndarray:
    values = patches.values - patches.values.mean(2, keepdims=True)
    energy = np.sum(values**2, (1, 2))
    flat = values[energy <= np.quantile(energy, _FLAT_SHARE)].reshape(-1, *patches.sides)
    lines = [flat.swapaxes(1, 1 + a) for a, side in enumerate(patches.sides) if side >= _LAGS]
    products = [
        np.mean([np.mean(each[:, lag:] * each[:, : each.shape[1] - lag]) for each in lines])
        for lag in range(_LAGS)
    ]
    return np.divide(products, products[0])
