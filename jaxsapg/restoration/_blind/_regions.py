"""The parts of an image that tell most about its blur, as one grey picture."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.clipping import clipping
from jaxsapg._core.observed import Observed, Window
from jaxsapg._core.spectra import centre
from jaxsapg.restoration._inspect import Source
from jaxsapg.restoration._plan import block_sides

# More pixels would take longer, and the scene's model limits the fit before their number does.
_MOST_PIXELS = 2**20
# Of each quarter of the image, so many blocks along a side are looked at.
_CANDIDATES = 3
# Compression and demosaicing spread a clipped pixel's error so far.
_CLIPPING_REACH = 2


class Grey(NamedTuple):
    y: np.ndarray
    mask: np.ndarray

    def quarters(self) -> list["Grey"]:
        """Halved along each of the last two axes."""
        halves = [(slice(n // 2), slice(n - n // 2, n)) for n in self.y.shape[-2:]]
        places = itertools.product(*[[slice(None)]] * (self.y.ndim - len(halves)), *halves)
        return [Grey(self.y[at], self.mask[at]) for at in places]

    def richest(self, pixels: int) -> "Grey":
        """The block of at most so many pixels that tells most."""
        sides = centre(self.y, tuple(range(self.y.ndim)), pixels).shape
        starts = map(_starts, self.y.shape, sides)
        places = (tuple(map(slice, at, np.add(at, sides))) for at in itertools.product(*starts))
        return max((Grey(self.y[at], self.mask[at]) for at in places), key=_information)


def regions(source: Source, window: Shape) -> list[Observed]:
    """The whole image if it is small, and otherwise the best block of each of its quarters."""
    shape, space = source.y.shape, source.space
    pixels = math.prod(shape[axis] for axis in space)
    if pixels <= _MOST_PIXELS:
        return [source.without_filler(source.observe(*map(_loaded, source.arrays)))[0]]
    halved = space[-2:]
    values = _MOST_PIXELS * (source.y.size // pixels) // 2 ** len(halved)
    sides = block_sides(source, values, [2 * side for side in window])
    sides = [min(n, shape[axis] // 2) if axis in halved else n for axis, n in enumerate(sides)]

    def starts(axis: int, half: int) -> np.ndarray:
        room = shape[axis] // 2 if axis in halved else shape[axis]
        return _starts(room, sides[axis]) + half * room

    found = []
    for halves in itertools.product(*(range(1 + (axis in halved)) for axis in range(len(shape)))):
        corners = itertools.product(*(starts(axis, half) for axis, half in enumerate(halves)))
        blocks = (_block(source, tuple(map(slice, at, np.add(at, sides)))) for at in corners)
        found.append(max(filter(None, blocks), key=lambda b: _information(grey([b])), default=None))
    if not (usable := [each for each in found if each]):
        raise ValueError(
            "all blocks that were sampled are masked; crop the image to the part that holds data"
        )
    return [each or usable[0] for each in found]


def _starts(room: int, side: int) -> np.ndarray:
    """Where the blocks that are looked at begin, along one axis."""
    return np.unique(np.linspace(0, room - side, _CANDIDATES).astype(int))


def _loaded(array: object) -> np.ndarray | None:
    return None if array is None else np.asanyarray(array)


def _block(source: Source, place: Window) -> Observed | None:
    given = source.observe_any(*map(_loaded, source.cut(place)))
    return given and source.without_filler(given)[0]


def _information(block: Grey) -> float:
    """The edges' power along the direction that has least, so that stripes count for nothing."""
    y, mask = block
    # Over 4 pixels a blurred edge stands out of the noise.
    coarse = tuple(slice(None, None, 4 if n >= 16 else 1) for n in y.shape)
    slopes = np.reshape(np.gradient(np.where(mask, y, np.nan)[coarse]), (y.ndim, -1))
    slopes = slopes[:, np.isfinite(slopes).all(0)]
    return float(np.linalg.eigvalsh(slopes @ slopes.T)[0])


def grey(blocks: list[Observed], recorded: list[Observed] | None = None) -> Grey:
    """The mean of the channels, without what was clipped when it was `recorded`.

    Blocks lie as their quarters did. Nothing is joined across a seam, since it is masked.
    """
    parts = [_grey(*pair) for pair in zip(blocks, recorded or blocks, strict=True)]
    for axis in range(-1, -1 - round(math.log2(len(parts))), -1):
        parts = [_joined(*pair, axis) for pair in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _grey(block: Observed, recorded: Observed) -> Grey:
    from scipy import ndimage

    mask = np.ones(block.y.shape, bool) if block.mask is None else block.mask
    top = None if recorded.is_constant else clipping(recorded, even_rare=True)[1]
    channels = () if block.channel_axis is None else block.channel_axis
    is_clipped = np.any(recorded.y == top, channels)
    mask = mask.all(channels) & ~ndimage.maximum_filter(is_clipped, 2 * _CLIPPING_REACH + 1)
    return Grey(block.start.mean(channels) * mask, mask)


def _joined(first: Grey, second: Grey, axis: int) -> Grey:
    # Each block's blur reaches past its border, and the scene there must not be another's.
    shape = list(first.y.shape)
    shape[axis] = shape[axis] // 8
    gap = Grey(np.zeros(shape), np.zeros(shape, bool))
    return Grey(*(np.concatenate(each, axis) for each in zip(first, gap, second, strict=True)))
