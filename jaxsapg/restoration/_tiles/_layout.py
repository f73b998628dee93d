"""Cutting an image into cores that abut, each inside a window of the same shape.

One shape means that they compile once.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.checks import check_count
from jaxsapg._core.observed import Window, Windowed
from jaxsapg.restoration._plan import core_of, frame_widths

# Of a tile's grid under total variation.
_MOST_VALUES = 2**23
# The frame explains the light from beyond a window, so the overlap need not span all of the haze.
_LEAST_OVERLAP, _MOST_HAZE = 16, 48


class Place(NamedTuple):
    """`window` is what a tile reads of the image, and `core` the part of that which it keeps."""

    window: Window
    core: Window

    @property
    def kept(self) -> Window:
        """The core, as a part of the image."""
        pairs = zip(self.window, self.core, strict=True)
        return tuple(slice(w.start + c.start, w.start + c.stop) for w, c in pairs)

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.core)


class Layout(NamedTuple):
    """`places` are in the order of `np.ndindex(counts)`, and `grid` has a tile's frame too."""

    counts: Shape
    places: list[Place]
    grid: Shape


def lay_out(whole: Windowed, tile: Any, cost: float) -> Layout:
    """`tile` is the argument of `restore`, and `cost` the memory beside that of the defaults."""
    shape = np.array(whole.y.shape)
    overlaps, frames = np.zeros((2, len(shape)), int)
    overlaps[list(whole.space)], frames[list(whole.space)] = _overlaps(whole), frame_widths(whole)

    def windows(counts: np.ndarray) -> np.ndarray:
        # With two tiles, neither has a neighbour on both sides.
        sides = -(-shape // counts) + overlaps * np.minimum(counts - 1, 2)
        return np.minimum(np.maximum(sides, frames + 1), shape)

    counts = np.ones(len(shape), int)
    if tile is None or (isinstance(tile, str) and tile == "auto"):
        while math.prod(windows(counts) + frames) * cost > _MOST_VALUES:
            # A core narrower than its overlap would add much work and save little memory.
            room = np.where(overlaps > 0, shape / counts / np.maximum(overlaps, 1), 0)
            if room.max() < 1.5:
                break
            counts[room.argmax()] += 1
    else:
        counts[list(whole.space)] = -(-shape[list(whole.space)] // _sides(tile, len(whole.space)))
    counts[windows(counts) == shape] = 1
    sides = windows(counts)
    rows = [_along(*each) for each in np.transpose([shape, counts, sides]).tolist()]
    places = [Place(*zip(*parts, strict=True)) for parts in itertools.product(*rows)]
    return Layout(tuple(counts.tolist()), places, tuple((sides + frames).tolist()))


def _overlaps(whole: Windowed) -> list[int]:
    if whole.psf is None:
        return [_LEAST_OVERLAP] * len(whole.space)
    sharp = whole.psf if (core := core_of(whole)) is None else core
    return [
        max(_LEAST_OVERLAP, n, min(reach // 2, _MOST_HAZE))
        for n, reach in zip(sharp.shape, whole.psf.shape, strict=True)
    ]


def _sides(tile: Any, ndim: int) -> np.ndarray:
    sides = [tile] * ndim if isinstance(tile, int | np.integer | str) else list(tile)
    if len(sides) != ndim:
        raise ValueError(f"tile needs one length, or one for each of the {ndim} spatial axes")
    for side in sides:
        check_count("tile", side, 8)
    return np.array(sides)


def _along(length: int, count: int, side: int) -> list[tuple[slice, slice]]:
    found = []
    for low, high in itertools.pairwise(i * length // count for i in range(count + 1)):
        start = min(max((low + high - side) // 2, 0), length - side)
        found.append((slice(start, start + side), slice(low - start, high - start)))
    return found
