"""Denoising with Gaussian mixtures of patches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxsapg._core.modules import replace
from jaxsapg._core.patches import patch_sides
from jaxsapg.denoisers._noisy import AnyNoise, Noisy
from jaxsapg.priors import PatchMixture

# For images of at least so many pixels, the numbers of classes and of steps. A class needs some
# hundreds of patches to show its covariance.
_EFFORTS = ((2**14 + 1, 20, 8), (2**11, 8, 6), (0, 3, 6))
_STEPS_FROM_A_START = 3


def fit_mixtures(
    key: PRNGKeyArray,
    y: ArrayLike,
    noise: AnyNoise,
    *,
    channel_axis: int | None = None,
    pixels: int = 64,
    start: Sequence[PatchMixture] | None = None,
) -> list[PatchMixture]:
    """Gaussian mixtures of an image's noise-free patches: one for each set of up to four channels.

    Args:
        key: A random key.
        y: The noisy image.
        noise: Its noise.
        channel_axis: The axis of colours or channels, if there is one. Default: a detector's.
        pixels: The size of a patch in a grey picture. With channels it is smaller.
        start: Earlier results to go on from, which takes fewer steps.
    """
    noisy, mixtures = Noisy.of(y, noise, channel_axis), []
    for index, part in enumerate(map(noisy.only, noisy.channel_sets())):
        *extent, channels = part.y.shape
        sides = patch_sides(pixels, extent, channels)
        classes, steps = next(each[1:] for each in _EFFORTS if math.prod(extent) >= each[0])
        mixture = PatchMixture.fit(
            key,
            part.y,
            sigma=part.std,
            correlation=part.patch_correlation(sides),
            channel_axis=-1,
            sides=sides,
            classes=classes,
            steps=steps if start is None else _STEPS_FROM_A_START,
            start=None if start is None else start[index],
        )
        mixtures.append(mixture)
    return mixtures


def mixture_filter(
    y: ArrayLike,
    noise: AnyNoise,
    mixtures: PatchMixture | Sequence[PatchMixture],
    *,
    channel_axis: int | None = None,
    stride: int = 2,
) -> Float[Any, "..."]:
    """The image denoised by the posterior mean of each patch under a Gaussian mixture.

    Args:
        y: The noisy image.
        noise: Its noise.
        mixtures: One for all channels, or the result of `fit_mixtures`.
        channel_axis: The axis of colours or channels, if there is one. Default: a detector's.
        stride: The distance between the patches that are averaged, up to half their side.
    """
    noisy = Noisy.of(y, noise, channel_axis)
    each = [mixtures] if isinstance(mixtures, PatchMixture) else mixtures
    parts = zip(each, map(noisy.only, noisy.channel_sets(len(each))), strict=True)
    return noisy.laid_out(
        [
            replace(mixture, channel_axis=-1).denoise(
                part.y, part.std, correlation=part.patch_correlation(mixture.sides), stride=stride
            )
            for mixture, part in parts
        ]
    )
