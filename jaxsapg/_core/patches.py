"""Cutting images with their channels last into patches, and putting estimates of them together."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsapg._core.arrays import Shape, as_float, total
from jaxsapg._core.host import is_eager, shifts, xp
from jaxsapg._core.threads import in_threads

Picture = Float[Any, "*space channels"]

# Strips of this many tiles are worked on at once, which bounds the memory.
_TILES_AT_ONCE = 256
# No pattern of a patch is trusted as if it had less than this share of the mean noise power.
LEAST_NOISE_POWER = 1e-3
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def channels_last(field: Any, axis: int | None) -> Any:
    """With an axis of length 1 there if it has no channels; in NumPy or JAX."""
    if axis is None:
        return field[..., None]
    return field.__array_namespace__().moveaxis(field, axis, -1)


def channels_back(field: Any, axis: int | None) -> Any:
    """The inverse of `channels_last`."""
    return field[..., 0] if axis is None else field.__array_namespace__().moveaxis(field, -1, axis)


def near_cube(pixels: float, extent: Sequence[int]) -> Shape:
    """Sides with about this product, as equal as leaves room to slide along every long axis."""
    sides = dict.fromkeys(range(len(extent)), 1)
    # Axes with room to spare keep their order, so that tall and wide images share compiled code.
    room = np.minimum(extent, 2 * math.ceil(pixels ** (1 / max(np.sum(np.greater(extent, 2)), 1))))
    for done, axis in enumerate(np.argsort(room, kind="stable")):
        ideal = (pixels / math.prod(sides.values())) ** (1 / (len(extent) - done))
        sides[axis] = max(min(round(ideal), (extent[axis] + 1) // 2), 1)
    return tuple(sides.values())


def patch_sides(pixels: int, extent: Sequence[int], channels: int) -> Shape:
    """Of the patch that serves as one of this many pixels does in a grey picture."""
    is_signal = sum(n > 1 for n in extent) == 1
    return near_cube(pixels / math.sqrt(channels) * (0.375 if is_signal else 1), extent)


def box_mean(image: Any, radii: Shape) -> Any:
    """Over the pixels within these distances, mirrored at the border; in NumPy or JAX."""
    for axis, radius in enumerate(radii):
        image = total(shifts(image, axis, radius)) / (2 * radius + 1)
    return image


def flat_places(shape: Shape, ranges: Sequence[Any]) -> Int[np.ndarray, " places"]:
    """The grid of these coordinates as distances in a flattened array; later axes are at 0."""
    steps = [math.prod(shape[axis + 1 :]) for axis in range(len(ranges))]
    along_each = (step * np.asarray(at, np.int32) for step, at in zip(steps, ranges, strict=True))
    return functools.reduce(np.add.outer, along_each).ravel()


def values_at(field: Array, places: Any, offsets: np.ndarray) -> Array:
    """For each place, the values at the offsets from it, along a new last axis."""
    return field.ravel().at[_reached(places, offsets)].get(**_IN_BOUNDS)


def added_at(shape: Shape, places: Any, offsets: np.ndarray, values: Array) -> Array:
    """The adjoint of `values_at`."""
    sums = jnp.zeros(math.prod(shape), values.dtype).at[_reached(places, offsets)]
    return sums.add(values, **_IN_BOUNDS).reshape(shape)


def _reached(places: Any, offsets: np.ndarray) -> Array:
    return jnp.asarray(places)[..., None] + offsets.reshape((1,) * places.ndim + (-1,))


class Tiling(NamedTuple):
    """A lattice of patches, worked on in tiles of one shape so that all images share their code.

    Attributes:
        sides: Of a patch.
        strides: Between the patches of the lattice.
        counts: Of those patches in a tile, along each axis.
        reach: How far from them other patches may be used.
        channels: The length of the last axis.
    """

    sides: Shape
    strides: Shape
    counts: Shape
    reach: Shape
    channels: int

    @staticmethod
    def of(shape: Shape, sides: Shape, strides: Shape, patches: int, nearby: int = 1) -> "Tiling":
        """With about this many patches in a tile, and others within reach of each."""
        *extent, channels = shape
        room = [2 * n if side < 3 else 2**20 for n, side in zip(extent, sides, strict=True)]
        reach = tuple(width // 2 for width in near_cube(nearby, [2 * n for n in extent]))
        return Tiling(sides, strides, near_cube(patches, room), reach, channels)

    @property
    def shape(self) -> Shape:
        """Of a tile."""
        space = (np.subtract(self.counts, 1) * self.strides + self.sides) + np.multiply(
            2, self.reach
        )
        return (*space.tolist(), self.channels)

    @property
    def centres(self) -> Int[np.ndarray, " patches"]:
        each = zip(self.sides, self.strides, self.counts, self.reach, strict=True)
        return flat_places(self.shape, [r + p // 2 + s * np.arange(n) for p, s, n, r in each])

    @property
    def offsets(self) -> Int[np.ndarray, " values"]:
        """Of a patch's values from its centre."""
        return patch_offsets(self.shape, self.sides)

    @property
    def shifts(self) -> Int[np.ndarray, " shifts"]:
        """Of the patches within reach; the middle one is 0."""
        return flat_places(self.shape, [np.arange(-r, r + 1) for r in self.reach])

    def averaged(self, kernel: Callable[..., Array], *fields: Picture) -> Picture:
        """The weighted mean of what a kernel makes of all tiles; if eager, on all cores.

        The kernel gets a tile that is 1 over the image and 0 beyond, and a tile of each field. It
        returns a stack of two: the sum of its weighted estimates, and that of the weights. It
        must not call LAPACK on batches, which can block all of XLA's threads for good.
        """
        extent, shape = np.array(fields[0].shape[:-1]), self.shape[:-1]
        cores, before = np.multiply(self.counts, self.strides), np.floor_divide(self.sides, 2)
        before += self.reach
        tiles = -(-(extent + np.floor_divide(self.strides, 2)) // cores)
        after = (tiles - 1) * cores + shape - extent - before
        widths = [*zip(before.tolist(), np.maximum(after, 0).tolist(), strict=True), (0, 0)]
        padded = [np.pad(np.ones(fields[0].shape, np.float32), widths)]
        padded += [xp.pad(field.astype(np.float32), widths, "reflect") for field in fields]
        corners = np.array([(*cores * index, 0) for index in np.ndindex(*tiles)])
        add_up = _added_in_threads if is_eager(kernel, fields) else _added_in_a_scan
        sums = add_up(kernel, padded, corners, self.shape)
        sums = sums[:, *(slice(low, low + n) for low, n in zip(before, extent, strict=True))]
        return sums[0] / sums[1]


def _added_in_threads(kernel: Callable, fields: list, corners: np.ndarray, shape: Shape) -> Any:
    windows = [tuple(map(slice, corner, corner + shape)) for corner in corners]
    precision = jnp.result_type(float)

    def estimate(window: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(kernel(*(field[window].astype(precision) for field in fields)))

    sums = np.zeros((2, *fields[0].shape), np.float32)
    for first in range(0, len(windows), _TILES_AT_ONCE):
        strip = windows[first : first + _TILES_AT_ONCE]
        for window, stack in zip(strip, in_threads(estimate, strip, True), strict=True):
            sums[:, *window] += stack
    return sums


def _added_in_a_scan(kernel: Callable, fields: list, corners: np.ndarray, shape: Shape) -> Any:
    def add(sums: Array, corner: Any) -> tuple[Array, None]:
        stack = kernel(*(jax.lax.dynamic_slice(as_float(field), corner, shape) for field in fields))
        place = jnp.pad(corner, (1, 0))
        before = jax.lax.dynamic_slice(sums, place, stack.shape)
        return jax.lax.dynamic_update_slice(sums, before + stack, place), None

    return jax.lax.scan(add, jnp.zeros((2, *fields[0].shape)), corners)[0]


def patch_offsets(shape: Shape, sides: Shape) -> Int[np.ndarray, " values"]:
    """Of a patch's values from the first channel of its centre, in an array of this shape."""
    return flat_places(shape, [*(np.arange(n) - n // 2 for n in sides), np.arange(shape[-1])])
