"""Denoising with a learned mixture and then non-local Bayes, at three scales.

Small patches leave the noise in the lowest frequencies, which shows as blotches in a sky. The same
patches remove it from a smaller copy of the image.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxsapg._core.arrays import along, total
from jaxsapg._core.host import cosine_transform, is_eager, xp
from jaxsapg._core.patches import Picture
from jaxsapg._core.threads import in_threads
from jaxsapg.denoisers._mixture import fit_mixtures, mixture_filter
from jaxsapg.denoisers._noisy import AnyNoise, Noise, Noisy
from jaxsapg.denoisers._nonlocal_bayes import nonlocal_bayes
from jaxsapg.priors import PatchMixture

# A first pass of non-local Bayes has large patches, and the last its own defaults.
_LARGE_PATCHES: dict[str, Any] = {"pixels": 121, "stride": 0.82, "nearby": 169, "raw": 0.0}
# A smaller copy must hold a patch.
_LEAST_SIDE = 9
# Where a copy hands over to the finer one, as a share of its highest frequency.
_CROSSOVER = 0.7


def fit_multiscale(
    key: PRNGKeyArray,
    y: ArrayLike,
    noise: AnyNoise,
    *,
    channel_axis: int | None = None,
    mixture: PatchMixture | None = None,
) -> list[list[PatchMixture]]:
    """The mixtures for `multiscale`: of the image, and of a copy at a quarter of its size.

    Args:
        key: A random key.
        y: The noisy image.
        noise: Its noise.
        channel_axis: The axis of colours or channels, if there is one. Default: a detector's.
        mixture: One to use at the full size, in place of fitting it.
    """
    noisy = Noisy.of(y, noise, channel_axis)

    def fitted(factor: int) -> list[PatchMixture]:
        if factor == 1 and mixture is not None:
            return [mixture]
        pixels = 49 if noisy.channel_axis is None else 64
        return fit_mixtures(key, *_copy(noisy, factor), channel_axis=-1, pixels=pixels)

    factors = [factor for factor in (1, 4) if factor == 1 or _has_copy(noisy, factor)]
    # A fit keeps only one core busy.
    return in_threads(fitted, factors, is_eager(key, noisy, mixture))


def multiscale(
    y: ArrayLike,
    noise: AnyNoise,
    mixtures: Sequence[Sequence[PatchMixture]] | None = None,
    *,
    channel_axis: int | None = None,
    robust: bool = False,
) -> Float[Any, "..."]:
    """The image denoised as by `restore(prior="learned")`.

    `mixture_filter` gives a first estimate, which two passes of `nonlocal_bayes` improve. The
    lowest frequencies come from copies at half and a quarter of the size.

    Args:
        y: The noisy image.
        noise: Its noise.
        mixtures: From `fit_multiscale`. Default: they are fitted to y, with a fixed key.
        channel_axis: The axis of colours or channels, if there is one. Default: a detector's.
        robust: Whether to take the mean of those three estimates. The last is the best where the
            noise is known exactly, and the first suffers least where it is not.
    """
    if mixtures is None:
        mixtures = fit_multiscale(jax.random.key(0), y, noise, channel_axis=channel_axis)
    noisy = Noisy.of(y, noise, channel_axis)

    def improved(copy: tuple[Picture, Noise], guess: Picture, **patches: Any) -> Picture:
        return nonlocal_bayes(*copy, guess, channel_axis=-1, **patches)

    whole = _copy(noisy, 1)
    first = mixture_filter(*whole, mixtures[0], channel_axis=-1)
    second = improved(whole, first, **_LARGE_PATCHES)
    x = improved(whole, second)
    x = (first + second + x) / 3 if robust else x
    if _has_copy(noisy, 2):
        x = _merged(x, improved(_copy(noisy, 2), _shrunk(x, 2)), 2)
    if _has_copy(noisy, 4) and len(mixtures) > 1:
        quarter = _copy(noisy, 4)
        x = _merged(x, improved(quarter, mixture_filter(*quarter, mixtures[1], channel_axis=-1)), 4)
    return noisy.laid_out([x])


def _has_copy(noisy: Noisy, factor: int) -> bool:
    return min(noisy.y.shape[:-1]) >= factor * _LEAST_SIDE


def _copy(noisy: Noisy, factor: int) -> tuple[Picture, Noise]:
    """The image on a grid that is `factor` times coarser, and its noise."""
    y, std, coarse = noisy.y, noisy.std, noisy._replace(step=factor)
    if factor > 1:
        y = _shrunk(y, factor)
    if factor > 1 and std.ndim:
        variances = _shrunk(std**2, factor)
        # The transform rings, and scales a constant.
        variances *= xp.mean(std**2) / variances.mean()
        std = xp.sqrt(xp.maximum(variances, std.min() ** 2))
    return y, Noise(std, noisy.correlation and (lambda sides, _: coarse.patch_correlation(sides)))


def _shrunk(field: Picture, factor: int) -> Picture:
    """Its lowest frequencies on a grid `factor` times coarser. White noise keeps its level."""
    space = tuple(range(field.ndim - 1))
    lowest = tuple(slice(field.shape[axis] // factor) for axis in space)
    return cosine_transform(cosine_transform(field, space)[lowest], space, inverse=True)


def _merged(fine: Picture, coarse: Picture, factor: int) -> Picture:
    """`fine`, with its lowest frequencies taken from `coarse`."""
    space = tuple(range(fine.ndim - 1))
    change = cosine_transform(coarse - _shrunk(fine, factor), space)
    squares = total(along(a, fine.ndim, np.arange(n := coarse.shape[a]) / n) ** 2 for a in space)
    widths = [(0, n - m) for n, m in zip(fine.shape, coarse.shape, strict=True)]
    weighted = xp.pad(change * np.exp(-squares / _CROSSOVER**2), widths)
    return fine + cosine_transform(weighted, space, inverse=True)
