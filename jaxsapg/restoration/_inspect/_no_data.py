"""Recognising filled borders, no-data values, inverted masks and raw Bayer mosaics."""

import dataclasses

import numpy as np

from jaxsapg._core.arrays import along
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_back, channels_last
from jaxsapg._core.spectra import centre

# The usual no-data values of integer files and of geographic rasters.
_SENTINELS = (-32768, -32767, -9999, -999, -99, 9999, 99999, 65535)
# Near the limit of float32, where files put a no-data value.
_HUGE = 1e30
# In units of the typical difference between neighbours.
_LEAST_STEP = 3.0
# In pixels. Clipped noise makes smaller clumps by chance.
_SMALLEST_BORDER = 8
# Masks of bad pixels mark fewer than this share, and few data sets are so sparse.
_FEWEST_KEPT = 0.08
# Over blocks of this side a scene's alternation averages out, and a colour filter's does not.
_MOSAIC_BLOCK = 16


def without_filler(
    observed: Observed, *, expects_outliers: bool
) -> tuple[Observed, list[np.ndarray]]:
    """With each value that stands for "no data" masked, and where each of them is."""
    places = []
    while not observed.is_constant:
        if (place := filler(observed, expects_outliers=expects_outliers)) is None:
            break
        mask = ~place if observed.mask is None else ~place & observed.mask
        observed = dataclasses.replace(observed, y=np.where(mask, observed.y, 0), mask=mask)
        places.append(place)
    return observed, places


def filler(observed: Observed, *, expects_outliers: bool) -> np.ndarray | None:
    """Where one value stands for "no data": far from all others, or filling a border."""
    least, most = observed.values.min(), observed.values.max()
    for value in dict.fromkeys((least, most, 0.0)):
        where = observed.y == value
        if observed.mask is not None:
            where &= observed.mask
        count = np.count_nonzero(where)
        is_known = value in _SENTINELS or abs(value) > _HUGE
        if count > 1 or (count and is_known):
            rest = observed.values[observed.values != value]
            # A drawing has few values, and all of them are meant.
            if len(np.unique(rest[:: len(rest) // 4096 + 1])) < 8:
                continue
            gap = max(rest.min() - value, value - rest.max())
            # Photon counts repeat their greatest value by chance, and hot pixels share theirs.
            is_meant = (is_known or value < 0 or count > 4) and not expects_outliers
            if gap > 3 * np.ptp(rest) and (is_meant or abs(value) > _HUGE):
                return where
            # A flat border at the top of the range is more likely saturated.
            if (value < most or value == 0 or is_known) and (
                border := _border(observed, where)
            ) is not None:
                return border
    return None


def _border(observed: Observed, where: np.ndarray) -> np.ndarray | None:
    """The solid part that touches the edge, if the picture breaks off there and does not fade."""
    axis = observed.channel_axis
    flat = channels_last(where, axis).all(-1)
    edge = np.ones(flat.shape, bool)
    edge[tuple(slice(1, -1) if n > 2 else slice(None) for n in flat.shape)] = False
    if np.count_nonzero(flat & edge) < min(max(flat.shape) // 4, 16 ** (flat.ndim - 1)):
        return None
    from scipy import ndimage

    parts = ndimage.label(flat)[0]
    solid = np.flatnonzero(np.bincount(parts[flat]) >= _SMALLEST_BORDER)
    border = np.isin(parts, np.intersect1d(solid, parts[edge]))
    inside, field = ~border, channels_last(observed.y, axis).mean(-1)
    if observed.mask is not None:
        inside &= channels_last(observed.mask, axis).all(-1)
    distance = ndimage.distance_transform_cdt(~border, "taxicab")
    rings = [inside & (distance == n) for n in (1, 3)]
    steps = [np.diff(np.where(inside, field, np.nan), axis=a) for a in range(field.ndim)]
    steps = [np.nanmedian(np.abs(each)) for each in steps if np.isfinite(each).any()]
    if not steps or not all(ring.any() for ring in rings):
        return None
    value, typical = field[border][0], max(steps)
    near, far = (np.median(np.abs(field[ring] - value)) for ring in rings)
    # Zero amid data of both signs makes no step, but clipping cannot explain it either.
    is_amid = observed.values.min() < value < observed.values.max() and flat[inside].mean() < 1e-3
    if typical > 0 and near > 0.6 * far and (is_amid or near > _LEAST_STEP * typical):
        return where & channels_back(border[..., None], axis)
    return None


def looks_inverted(data: np.ndarray, observed: Observed) -> bool:
    """Whether the mask drops what looks like a picture, and keeps little, or only what does not."""
    if (mask := observed.mask) is None or mask.mean() >= 0.5:
        return False
    data, mask = (np.moveaxis(each, observed.space[-1], -1) for each in (data, mask))
    dropped = ~mask & np.isfinite(data)
    pairs = dropped[..., 1:] & dropped[..., :-1]
    steps = np.abs(np.diff(np.where(np.isfinite(data), data, 0)))
    if not pairs.any() or np.mean(steps[pairs] > 0) < 0.2:
        return False
    across = (mask[..., 1:] & dropped[..., :-1]) | (dropped[..., 1:] & mask[..., :-1])
    stands_out = across.any() and np.median(steps[across]) > _LEAST_STEP * steps[pairs].mean()
    return bool(mask.mean() < _FEWEST_KEPT or stands_out)


def looks_like_mosaic(observed: Observed) -> bool:
    """Whether the pixels of each 2×2 cell keep different levels, as under colour filters."""
    is_picture = observed.y.ndim == len(observed.space) == 2
    is_whole = observed.values.size >= 0.9 * observed.y.size
    if not (is_picture and is_whole and min(observed.y.shape) >= 2 * _MOSAIC_BLOCK):
        return False
    field = centre(observed.y, observed.space, 2**16)

    rows, columns = ((n - 2) // _MOSAIC_BLOCK for n in field.shape)

    def steady(values: np.ndarray) -> float:
        """The power of their means over blocks."""
        blocks = values[: rows * _MOSAIC_BLOCK, : columns * _MOSAIC_BLOCK]
        return np.mean(blocks.reshape(rows, _MOSAIC_BLOCK, columns, -1).mean((1, 3)) ** 2)

    def alternates(*axes: int) -> bool:
        contrast = field
        for axis in axes:
            signs = (-1) ** np.arange(field.shape[axis] - 2)
            contrast = np.diff(contrast, 2, axis) * along(axis, 2, signs) / 4
        # In a picture that was enlarged by repeating pixels, a slope alternates too.
        slope = steady(np.diff(field, axis=axes[0]))
        return steady(contrast) > max(0.15 * np.mean(contrast**2), slope, (0.02 * field.std()) ** 2)

    # Green lies on one diagonal, and red and blue differ along both axes. Stripes have only one.
    return alternates(0, 1) or (alternates(0) and alternates(1))
