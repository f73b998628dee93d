"""The arrays that a caller hands to `restore` or `noise.measure`, checked and made uniform."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxsapg._core.arrays import Shape, as_float, is_traced, split_axes
from jaxsapg._core.checks import check_positive
from jaxsapg._core.host import scalar, xp

Window = tuple[slice, ...]
PIXEL_FIELDS = ("y", "mask", "noise_map", "guess")


class Windowed(Protocol):
    """An image of which parts can be read. `y` has at least a shape."""

    @property
    def y(self) -> Any: ...
    @property
    def psf(self) -> Any: ...
    @property
    def space(self) -> Shape: ...

    def windows(self, places: Sequence[Window]) -> Sequence["Observed | None"]:
        """Those that hold no data may be None."""


@dataclasses.dataclass(frozen=True)
class Observed:
    """An image in float64 or traced, and what is known of how it was taken.

    Attributes:
        y: The data, with 0 at the unobserved pixels.
        mask: True at the observed pixels; None if all are.
        psf: The blur, as `psf.prepare` gives it; None if there is none.
        space: The spatial axes.
        channel_axis: Non-negative, or None.
        spacing: Along each spatial axis, relative to the finest; None if all are equal.
        noise_map: The noise level of each pixel, if it was given.
        guess: A better first guess at the scene than the data, if there is one.
    """

    y: Float[np.ndarray, "..."]
    mask: Bool[np.ndarray, "..."] | None
    psf: Any
    space: Shape
    channel_axis: int | None
    spacing: tuple[float, ...] | None = None
    noise_map: Float[np.ndarray, "..."] | None = None
    guess: Float[np.ndarray, "..."] | None = None

    def windows(self, places: Sequence[Window]) -> list["Observed"]:
        fields = {n: field for n in PIXEL_FIELDS if (field := getattr(self, n)) is not None}
        return [
            dataclasses.replace(self, **{name: field[place] for name, field in fields.items()})
            for place in places
        ]

    def seen(self, field: np.ndarray) -> Float[np.ndarray, " observed"]:
        return field.ravel() if self.mask is None else field[self.mask]

    @functools.cached_property
    def values(self) -> Float[np.ndarray, " observed"]:
        return self.seen(self.y)

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the observed values."""
        peak = abs(self.values).max()
        shrunk = self.values / xp.where(peak > 0, peak, 1)  # keeps the squares in range
        return scalar(peak * shrunk.mean()), scalar(peak * shrunk.std())

    @functools.cached_property
    def least_noise(self) -> float:
        """The rounding error of whole-number data, and in any case what float32 can resolve."""
        gaps = np.diff(np.unique(self.values[:: max(len(self.values) // 4096, 1)]))
        step = gaps.min() if gaps.size else 0.0
        on_a_lattice = gaps.size >= 16 and np.allclose(
            gaps / step, np.round(gaps / step), rtol=0, atol=1e-3
        )
        return max(step / math.sqrt(12) if on_a_lattice else 0.0, 2e-4 * self.moments[1])

    @functools.cached_property
    def has_8_bits(self) -> bool:
        """Whether the values are whole numbers from 0 to 255, whatever their type was."""
        values = self.values
        return bool(values.min() >= 0 and values.max() <= 255 and np.all(values == np.rint(values)))

    @property
    def is_constant(self) -> bool:
        """Whether each channel has a single value wherever it was observed."""
        seen = True if self.mask is None else self.mask
        least = self.y.min(self.space, where=seen, initial=np.inf)
        return bool(np.all(self.y.max(self.space, where=seen, initial=-np.inf) <= least))

    @property
    def channel_axis_from_end(self) -> int | None:
        return None if self.channel_axis is None else self.channel_axis - self.y.ndim

    @property
    def start(self) -> Float[np.ndarray, "..."]:
        return self.y if self.guess is None else self.guess

    @property
    def shown(self) -> Float[np.ndarray, "..."]:
        """A copy of the data, with NaN at the unobserved pixels."""
        return self.y.copy() if self.mask is None else np.where(self.mask, self.y, math.nan)

    def filled(self, field: np.ndarray) -> np.ndarray:
        """With the nearest observed value at each unobserved pixel."""
        if self.mask is None:
            return field
        from scipy import ndimage

        nearest = ndimage.distance_transform_edt(
            ~self.mask, return_distances=False, return_indices=True
        )
        return field[tuple(nearest)]


class NoDataError(ValueError):
    """No pixel was observed."""


def checked_axes(shape: Shape, channel_axis: int | None) -> tuple[Shape, Shape]:
    """The axis of channels, if there is one, and the spatial axes."""
    channels, space = split_axes(channel_axis, len(shape))
    if not 1 <= len(space) <= 3:
        raise ValueError(
            f"the image has shape {shape}, but it must have 1 to 3 spatial axes; name an axis "
            "of colours or channels with channel_axis (--channel-axis)"
        )
    if math.prod(shape[axis] for axis in space) < 4 or 0 in shape:
        raise ValueError(f"the image has shape {shape}: too few pixels to restore")
    return channels, space


def real_array(name: str, value: Any) -> Any:
    """In NumPy's float64, or if it is traced in JAX's default precision."""
    if is_traced(value):
        return as_float(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind in "cOSUMm":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array.astype(np.float64, order="C", copy=False)


def observe(
    y: Any,
    mask: Any,
    noise_map: Any,
    channel_axis: int | None,
    spacing: Any,
    nan_is_missing: bool,
) -> Observed:
    """With no blur as yet."""
    data = real_array("the image", y)
    channels, space = checked_axes(data.shape, channel_axis)
    seen = None if mask is None else _per_pixel("the mask", mask, data.shape, channels) != 0
    if np.ma.is_masked(y):
        seen = ~np.ma.getmaskarray(y) & (True if seen is None else seen)
    if nan_is_missing:
        seen = np.isfinite(data) & (True if seen is None else seen)
    if seen is not None:
        if not seen.any():
            raise NoDataError(
                "every pixel is masked or missing; a mask must be True (non-zero) where observed"
            )
        data = np.where(seen, data, 0)
    if count := np.count_nonzero(~np.isfinite(data)):
        raise ValueError(
            f"the image has {count} NaN or infinite pixel(s). To treat them as unobserved, pass "
            "nan_is_missing=True, or --nan-is-missing on the command line"
        )
    if noise_map is not None:
        noise_map = _per_pixel("sigma", noise_map, data.shape, channels)
        if not np.all(
            usable := np.isfinite(noise_map) & (noise_map > 0), where=True if seen is None else seen
        ):
            raise ValueError(
                "sigma must be positive and finite at every observed pixel; mask the others"
            )
        noise_map = np.where(usable, noise_map, noise_map[usable].max())
    return Observed(
        data,
        None if seen is None or seen.all() else seen,
        None,
        space,
        channels[0] if channels else None,
        None if spacing is None else checked_spacing(spacing, len(space)),
        noise_map,
    )


def _per_pixel(name: str, given: Any, shape: Shape, channels: Shape) -> np.ndarray:
    values = real_array(name, given)
    if name == "the mask" and np.isnan(values).any():
        raise ValueError(
            "the mask has NaN in it; it must be True where observed and False elsewhere"
        )
    return over_channels(name, values, shape, channels)


def over_channels(name: str, values: Any, shape: Shape, channels: Shape) -> Any:
    """An array with the image's shape, from one that may lack the channel axis."""
    if channels and values.shape == tuple(n for a, n in enumerate(shape) if a not in channels):
        values = np.broadcast_to(np.expand_dims(values, channels), shape)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape} but the image has {shape}")
    return values


def checked_spacing(spacing: Any, ndim: int) -> tuple[float, ...] | None:
    lengths = real_array("spacing", tuple(spacing))
    if lengths.shape != (ndim,):
        raise ValueError(
            f"spacing needs one length for each of the {ndim} spatial axes, not {spacing}"
        )
    check_positive("spacing", lengths)
    return tuple((lengths / lengths.min()).tolist()) if np.ptp(lengths) else None
