"""The arrays that a caller hands to `restore`, checked and made uniform."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsapg._arrays import Shape, split_axes
from jaxsapg.psf import parse


@dataclasses.dataclass(frozen=True)
class Observed:
    """An image in float64, and what is known of how it was taken.

    Attributes:
        y: The data, with 0 at the unobserved pixels.
        mask: True at the observed pixels; None if all are.
        psf: The blur, with sum 1 and one axis for each spatial axis; None if there is none.
        channel_axis: Non-negative, or None.
    """

    y: Float[np.ndarray, "..."]
    mask: Bool[np.ndarray, "..."] | None
    psf: Float[np.ndarray, "..."] | None
    channel_axis: int | None

    @property
    def space(self) -> Shape:
        return split_axes(self.channel_axis, self.y.ndim)[1]

    @property
    def values(self) -> Float[np.ndarray, " observed"]:
        return self.y.ravel() if self.mask is None else self.y[self.mask]


def real_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind in "cOSUMm":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array.astype(np.float64)


def observe(y: Any, psf: Any, mask: Any, channel_axis: int | None) -> Observed:
    data = real_array("the image", y)
    channels, space = split_axes(channel_axis, data.ndim)
    if not 1 <= len(space) <= 3:
        raise ValueError(
            f"the image has shape {data.shape}, but it must have 1 to 3 spatial axes; name an axis "
            "of colours or channels with channel_axis"
        )
    if np.prod([data.shape[axis] for axis in space]) < 4 or data.size == 0:
        raise ValueError(f"the image has shape {data.shape}: too few pixels to restore")

    seen = _checked_mask(mask, data.shape, channels)
    if np.ma.is_masked(y):
        seen = ~np.ma.getmaskarray(y) & (True if seen is None else seen)
    if seen is not None:
        if not seen.any():
            raise ValueError("the mask hides every pixel; it must be True (non-zero) where observed")
        data = np.where(seen, data, 0)
    if count := np.count_nonzero(~np.isfinite(data)):
        raise ValueError(
            f"the image has {count} NaN or infinite pixel(s). To treat them as unobserved, give a "
            "mask that is False there: mask=np.isfinite(y)"
        )
    return Observed(
        data,
        None if seen is None or seen.all() else seen,
        None if psf is None else _checked_psf(psf, data.shape, len(space)),
        channels[0] if channels else None,
    )


def _checked_mask(mask: Any, shape: Shape, channels: Shape) -> np.ndarray | None:
    if mask is None:
        return None
    values = real_array("the mask", mask)
    if np.isnan(values).any():
        raise ValueError("the mask has NaN in it; it must be True where observed and False elsewhere")
    if values.shape == tuple(n for axis, n in enumerate(shape) if axis not in channels):
        values = np.broadcast_to(np.expand_dims(values, channels), shape)
    if values.shape != shape:
        raise ValueError(f"the mask has shape {values.shape} but the image has {shape}")
    return values != 0


def _checked_psf(psf: Any, shape: Shape, ndim: int) -> np.ndarray:
    kernel = parse(psf, ndim) if isinstance(psf, str) else real_array("the PSF", psf)
    if kernel.size == 0:
        raise ValueError(f"the PSF is empty (shape {kernel.shape}); leave it out to only denoise")
    if kernel.ndim != ndim:
        raise ValueError(
            f"the PSF has {kernel.ndim} axes but the image, of shape {shape}, has {ndim} spatial "
            "axes. Give the PSF an axis of length 1 where it does not blur, or name the image's "
            "axis of colours with channel_axis"
        )
    if not np.isfinite(kernel).all():
        raise ValueError("the PSF has NaN or infinite values; replace them, for instance by 0")
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(
            "the PSF sums to zero or less, so it cannot be scaled to sum 1. A blur is mostly "
            "positive: check that too much background was not subtracted"
        )
    return kernel / kernel.sum()
