"""The noise level of a new image from a detector whose form is known."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from jaxtyping import ArrayLike, Scalar

from jaxsapg._core.host import scalar, xp
from jaxsapg._core.observed import observe, real_array
from jaxsapg._core.patches import channels_back, channels_last
from jaxsapg.noise._detector import Detector
from jaxsapg.noise._fine_detail import fine_detail
from jaxsapg.noise._patches import Frame

# More patches than one for this many pixels overlap so much that they add nothing.
_PIXELS_PER_PATCH, _FEWEST_PATCHES, _MOST_PATCHES = 8, 500, 6000
_FLAT_SHARE = 0.2


def level(
    y: ArrayLike, detector: Detector, *, psf: ArrayLike | None = None, mask: ArrayLike | None = None
) -> Scalar | float:
    """The noise level of an image relative to a detector's, also under `jit` and `vmap`.

    For independent noise it is the factor on `detector.std`, found as `measure` finds a level. For
    correlated noise it is the spread of the flattest patches over `detector.std`, which is only in
    proportion to that factor. So divide by the level of the image that was measured, and hand the
    ratio to `Detector.scaled`.

    Args:
        y: The image, laid out as the one that was measured.
        detector: As from `measure`.
        psf: The kernel of the blur, if there is one. It cannot be traced.
        mask: True where a pixel was observed; the default is all. It cannot be traced.
    """
    axis, values = detector.channel_axis, real_array("the image", y)
    layout = observe(np.zeros(values.shape), mask, None, axis, None, False)
    seen = True if layout.mask is None else layout.mask
    observed = dataclasses.replace(layout, y=xp.where(seen, values, 0))
    frame, (origin, unit) = Frame.of(observed, detector.lower, detector.upper), observed.moments
    pixels = math.prod(frame.values.shape[:-1])
    most = min(max(pixels // _PIXELS_PER_PATCH, _FEWEST_PATCHES), _MOST_PATCHES)
    patches = frame.largest_patches(psf is not None, lambda found: len(found.values), most)

    # Each patch's mean, as an image of one row, gives the noise that the detector expects there.
    means = origin + unit * patches.values.mean(2).reshape(
        (1,) * (detector.ndim - 1) + (-1, frame.values.shape[-1])
    )
    expected = channels_last(detector.std(channels_back(means, axis)), axis).reshape(
        len(patches.values), -1
    )
    expected = xp.maximum(expected, 0.1 * detector.sigma) / unit

    def variance(channel: int) -> Scalar | float:
        own = patches.values[:, channel]
        usable, scaled = frame.usable(own), (own / expected[:, channel, None]).astype(np.float32)
        if detector.spectrum is not None:
            return xp.nanquantile(xp.where(usable, scaled.var(1), np.nan), _FLAT_SHARE)
        kernel = None if psf is None else real_array("the PSF", psf)
        detail = fine_detail(scaled, patches.sides, kernel, patches.worth)
        roughness = xp.where(usable[:, None], detail.roughness, np.nan)
        return detail._replace(roughness=roughness).level().variance

    # A channel that is exactly flat shows no noise.
    variances = xp.stack([variance(channel) for channel in range(frame.values.shape[-1])])
    return scalar(xp.sqrt(xp.nanmean(variances)))
