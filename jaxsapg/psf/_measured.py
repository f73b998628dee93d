"""From the picture of a bead or a star to a PSF."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsapg._core.checks import check_positive
from jaxsapg._core.observed import real_array
from jaxsapg._core.printing import call_text

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
_LEVELS, _SIGNIFICANT = 3, 3.5
# A background is this share of the picture, and at least so many pixels, at one level.
_FLAT_SHARE, _FEWEST_FLAT = 0.3, 40
# Of the light. A background or noise below this does no harm.
_HARMLESS = 0.03


class Cleaned(NamedTuple):
    """A PSF from a bead, with the background and the noise that `clean` removed.

    Attributes:
        kernel: The PSF, with sum 1 and its peak at index `n // 2`.
        background: The level that was subtracted, in the units of the picture.
        noise: The standard deviation of the noise beside the peak.
        shift: How far the peak was from the middle of the picture, in pixels along each axis.
    """

    kernel: Float[np.ndarray, "..."]
    background: float
    noise: float
    shift: tuple[float, ...]

    def __str__(self) -> str:
        moves = ", ".join(f"{0 - round(pixels, 1):g}" for pixels in self.shift)
        return (
            f"a background of {self.background:.3g} and noise of {self.noise:.2g} were removed, "
            f"and the peak was centred by moving it ({moves}) pixels"
        )

    def __repr__(self) -> str:
        return call_text(self)


def clean(picture: ArrayLike) -> Cleaned | None:
    """The PSF in a picture of one point source; None if it has no background or noise to remove.

    The background is the darkest level that much of the picture has, and may slope. Starlet
    coefficients below 3.5 times their noise are dropped, which keeps faint wide wings. Whatever
    light does not adjoin the peak goes too, and the peak is moved to the centre.
    """
    from scipy import ndimage

    given = real_array("the PSF", picture)
    values = given.squeeze()
    if values.size < _FEWEST_FLAT or not np.isfinite(values).all():
        return None
    levelled = values - _tilt(values)
    if (found := _background(levelled)) is None:
        return None
    background, noise, flat = found
    light = levelled - background
    harm = abs(background) * values.size + noise * math.sqrt(values.size)
    offset = np.unravel_index(light.argmax(), light.shape) - np.array(light.shape) // 2
    # A picture whose background was subtracted already has negative noise, and may be off centre.
    is_astray = np.mean(values[flat] < 0) > 0.25 and np.abs(offset).max() > 1
    if harm < _HARMLESS * light[~flat].sum() and not is_astray:
        return None

    light = _denoised(light, noise)
    # Smoothing keeps a hot pixel from passing for the peak.
    peak = np.unravel_index(np.argmax(_smoothed(ndimage.median_filter(light, 2), 0)), light.shape)
    parts = ndimage.label(light > 0.1 * noise + 1e-6 * light.max())[0]
    light = np.where(parts == parts[peak], light.clip(0), 0)
    middle = np.array(ndimage.center_of_mass((light - light.max() / 4).clip(0)))
    places = np.nonzero(light)
    reach = [math.ceil(np.abs(place - at).max()) for place, at in zip(places, middle, strict=True)]
    reach = np.minimum(reach, np.array(light.shape) // 2)
    kernel = ndimage.affine_transform(
        light, np.eye(light.ndim), middle - reach, tuple(2 * reach + 1), mode="grid-constant"
    ).clip(0)
    sides, shifts = iter(kernel.shape), iter(middle - np.array(light.shape) // 2)
    return Cleaned(
        kernel.reshape([next(sides) if n > 1 else 1 for n in given.shape]) / kernel.sum(),
        background,
        noise,
        tuple(float(next(shifts)) if n > 1 else 0.0 for n in given.shape),
    )


def _tilt(values: np.ndarray) -> np.ndarray:
    """The plane of mean 0 that fits the darker half, which is chosen anew under each plane."""
    places = (
        np.indices(values.shape).reshape(values.ndim, -1).T - (np.array(values.shape)[None] - 1) / 2
    )
    smooth, tilt = _smoothed(values, 0).ravel(), np.zeros(values.size)
    for _ in range(5):
        dark = smooth - tilt <= np.median(smooth - tilt)
        basis = np.c_[places[dark], np.ones(dark.sum())]
        tilt = places @ np.linalg.lstsq(basis, smooth[dark])[0][:-1]
    return tilt.reshape(values.shape)


def _background(values: np.ndarray) -> tuple[float, float, np.ndarray] | None:
    """Its level, its noise and where it is; None unless there is one, with a peak above it."""
    smooth = _smoothed(values, 0)
    dark = smooth <= np.median(smooth)
    noise = float(np.sqrt(np.mean(np.diff(values, 2)[dark[..., 1:-1]] ** 2) / 6))
    allowed = 3 * noise * np.linalg.norm(_SPLINE) ** values.ndim + 1e-6 * np.ptp(values)
    level = np.quantile(smooth, 0.1)
    for _ in range(5):
        level = smooth[smooth <= level + allowed].mean()
    flat = np.abs(smooth - level) <= allowed
    is_wide = flat.sum() >= max(_FLAT_SHARE * flat.size, _FEWEST_FLAT)
    return (float(level), noise, flat) if is_wide and smooth.max() > level + 4 * allowed else None


def _smoothed(values: np.ndarray, level: int) -> np.ndarray:
    from scipy import ndimage

    weights = np.zeros(4 * 2**level + 1)
    weights[:: 2**level] = _SPLINE
    for axis in range(values.ndim):
        values = ndimage.convolve1d(values, weights, axis)
    return values


def _denoised(light: np.ndarray, noise: float) -> np.ndarray:
    kept, spike = np.zeros(light.shape), np.zeros((4 * 2**_LEVELS + 1,) * light.ndim)
    spike.flat[spike.size // 2] = noise
    for level in range(_LEVELS):
        detail, response = light - _smoothed(light, level), spike - _smoothed(spike, level)
        light, spike = light - detail, spike - response
        # The dark ring of a strong detail must stay with it, or the peak would grow a skirt.
        is_strong = np.abs(detail) > _SIGNIFICANT * np.linalg.norm(response)
        kept += detail * (_smoothed(1.0 * is_strong, level) > 0.5 * _SPLINE[0])
    return kept + light


def resample(kernel: ArrayLike, ratio: ArrayLike) -> Float[np.ndarray, "..."]:
    """The PSF on other pixels, each of which gets the light that falls within it.

    Args:
        kernel: With its centre at index `n // 2`, as the result has.
        ratio: The size of the kernel's pixels divided by that of the new ones; one number, or one
            for each axis.
    """
    values = real_array("the PSF", kernel)
    check_positive("the ratio of the pixel sizes", ratio)
    for axis, factor in enumerate(np.broadcast_to(real_array("ratio", ratio), values.ndim)):
        if (count := values.shape[axis]) > 1 and factor != 1:
            reach = math.ceil(factor * (count // 2 + 0.5) - 0.5)
            edges = (np.arange(-reach, reach + 2) - 0.5) / factor + count // 2 + 0.5
            totals = _light_up_to(np.moveaxis(values, axis, -1), np.clip(edges, 0, count))
            values = np.moveaxis(np.diff(totals), -1, axis)
    return values


def _light_up_to(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The monotone cubic through the running sum along the last axis, where pixel i spans [i, i+1].

    It is SciPy's `PchipInterpolator`, which takes as long to import as a picture does to restore.
    """
    left, right = values[..., :-1], values[..., 1:]
    is_monotone = left * right > 0
    inner = 2 * left * right * is_monotone / np.where(is_monotone, left + right, 1)
    own, beside = values[..., [0, -1]], values[..., [1, -2]]
    ends = np.sign(own) * np.clip(np.sign(own) * (3 * own - beside) / 2, 0, 3 * np.abs(own))
    slopes = np.concatenate([ends[..., :1], inner, ends[..., 1:]], -1)
    index = np.minimum(places.astype(int), values.shape[-1] - 1)
    t = np.reshape(places - index, (1,) * (values.ndim - 1) + (-1,))
    bend = t * (1 - t) * ((1 - t) * slopes[..., index] - t * slopes[..., index + 1])
    return values.cumsum(-1)[..., index] + (t**2 * (3 - 2 * t) - 1) * values[..., index] + bend
