"""Finding pixels that are no plain measurement of the scene."""

import math

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import centre

_SENTINELS = (-32768, -32767, -9999, -999, -99, 9999, 99999, 65535)
_FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16))
# In units of the typical difference between neighbours.
_LEAST_STEP = 3.0
_FEWEST_KEPT = 0.08
_MOSAIC_BLOCK = 8


def filler(observed: Observed, *, expects_outliers: bool) -> np.ndarray | None:
    """Where one value stands for "no data": far from all others, or filling a border."""
    least, most = observed.values.min(), observed.values.max()
    for value in dict.fromkeys((least, most, 0.0)):
        where = observed.y == value
        if observed.mask is not None:
            where &= observed.mask
        count = np.count_nonzero(where)
        is_repeated = count > 1 and not expects_outliers
        is_known = value in _SENTINELS or abs(value) > 1e30
        if count and (is_repeated or is_known):
            rest = observed.values[observed.values != value]
            # A drawing has few values, and all of them are meant.
            if len(np.unique(rest[:: len(rest) // 4096 + 1])) < 8:
                continue
            gap = max(rest.min() - value, value - rest.max())
            # Photon counts repeat their greatest value by chance.
            if gap > 3 * np.ptp(rest) and (is_known or value < 0 or count > 4):
                return where
            if (value == 0 or is_known) and (border := _border(observed, where)) is not None:
                return border
    return None


def _border(observed: Observed, where: np.ndarray) -> np.ndarray | None:
    """The solid part that touches the edge, if the picture breaks off there and does not fade."""
    axis, ndim = observed.channel_axis, len(observed.space)
    flat = where if axis is None else where.all(axis)
    edge = np.ones(flat.shape, bool)
    edge[tuple(slice(1, -1) if n > 2 else slice(None) for n in flat.shape)] = False
    if np.count_nonzero(flat & edge) < min(max(flat.shape) // 4, 16 ** (ndim - 1)):
        return None
    from scipy import ndimage

    parts, count = ndimage.label(flat)
    is_solid = np.bincount(parts.ravel(), minlength=count + 1) >= 8
    border = flat & np.isin(
        parts, np.flatnonzero(is_solid & (np.bincount(parts[edge], minlength=count + 1) > 0))
    )
    seen = (
        True
        if observed.mask is None
        else observed.mask
        if axis is None
        else observed.mask.all(axis)
    )
    inside, field = ~border & seen, observed.y if axis is None else observed.y.mean(axis)
    first = ndimage.binary_dilation(border) & inside
    third = (
        ndimage.binary_dilation(border, iterations=3)
        & ~ndimage.binary_dilation(border, iterations=2)
        & inside
    )
    pairs = inside[..., 1:] & inside[..., :-1]
    if not (first.any() and third.any() and pairs.any()):
        return None
    value, typical = field[border][0], np.median(np.abs(np.diff(field))[pairs])
    near, far = (np.median(np.abs(field[ring] - value)) for ring in (first, third))
    # Zero amid data of both signs makes no step, but clipping cannot explain it either.
    is_amid = observed.values.min() < value < observed.values.max() and np.mean(flat[inside]) < 1e-3
    if typical > 0 and near > 0.6 * far and (is_amid or near > _LEAST_STEP * typical):
        return (
            border if axis is None else np.broadcast_to(np.expand_dims(border, axis), where.shape)
        )
    return None


def ceiling(observed: Observed) -> float | None:
    """The greatest value, if it is a converter's full scale or if pixels pile up there."""
    values = observed.values
    top, step = float(values.max()), math.sqrt(12) * observed.least_noise
    near = values[values > top - 8.5 * step]
    count = np.count_nonzero(near == top)
    return (
        top
        if top in _FULL_SCALES or 2 * (len(near) - count + 1) < count < 0.02 * len(values)
        else None
    )


def looks_inverted(data: np.ndarray, observed: Observed) -> bool:
    """Whether the mask drops what looks like a picture, and keeps little, or only what does not."""
    if (mask := observed.mask) is None or mask.mean() >= 0.5:
        return False
    dropped = ~mask & np.isfinite(data)
    pairs = dropped[..., 1:] & dropped[..., :-1]
    steps = np.abs(np.diff(np.where(np.isfinite(data), data, 0)))
    if not pairs.any() or np.mean(steps[pairs] > 0) < 0.2:
        return False
    across = (mask[..., 1:] & dropped[..., :-1]) | (dropped[..., 1:] & mask[..., :-1])
    stands_out = across.any() and np.median(steps[across]) > _LEAST_STEP * steps[pairs].mean()
    return bool(mask.mean() < _FEWEST_KEPT or stands_out or observed.is_constant)


def looks_like_mosaic(observed: Observed) -> bool:
    """Whether the pixels of each 2×2 cell keep different levels, as under colour filters."""
    if (
        observed.y.ndim != 2
        or len(observed.space) != 2
        or min(observed.y.shape) < 4 * _MOSAIC_BLOCK
    ):
        return False
    field = centre(observed.y, observed.space, 2**18)
    mask = None if observed.mask is None else centre(observed.mask, observed.space, 2**18)
    if mask is not None and mask.mean() < 0.9:
        return False
    rows, columns = (n // (2 * _MOSAIC_BLOCK) for n in field.shape)
    blocks = field[: 2 * _MOSAIC_BLOCK * rows, : 2 * _MOSAIC_BLOCK * columns]
    cells = blocks.reshape(rows, _MOSAIC_BLOCK, 2, columns, _MOSAIC_BLOCK, 2)
    # Green lies on one diagonal. Neither a slope nor a stripe tells the two diagonals apart.
    contrast = cells[:, :, 0, :, :, 0] + cells[:, :, 1, :, :, 1]
    contrast = contrast - cells[:, :, 0, :, :, 1] - cells[:, :, 1, :, :, 0]
    steady = np.mean(contrast.mean((1, 3)) ** 2)
    return bool(steady > 0.15 * np.mean(contrast**2) and steady > (0.05 * field.std()) ** 2)
