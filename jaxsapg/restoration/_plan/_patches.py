"""Representative patches of a large image, from which its parameters are estimated."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import xp
from jaxsapg._core.observed import PIXEL_FIELDS, Observed, Window, Windowed
from jaxsapg.restoration._plan._grid import core_of, is_hazy, middle

# Few patches lose little to their frames, and many candidates give the image's mean roughness.
_PATCHES, _MOST_CANDIDATES = 8, 512
# A blur makes a volume's patches large. With their frames they may hold this share of it.
_VOLUME_SHARE, _FRAMED = 1 / 8, 1.5**3
# Under haze a patch must hold some of it, beside the core.
_HAZY_SIDE = 32


class Sample(NamedTuple):
    """Patches along a new first axis, and where they lie in the image."""

    patches: Observed
    places: list[Window]

    def of(self, image: Observed) -> Observed:
        """The patches at the same places of another image."""
        return _stacked(image.windows(self.places), self.patches.psf)


def representative(whole: Windowed, most_values: int) -> Sample | None:
    """Patches that hold about half of `most_values`, if that saves much.

    θ follows the image's mean roughness. So the candidates are ranked by roughness and cut into
    equal groups, and from each group comes the one that is nearest to the group's mean.
    """
    if whole.y.size <= most_values:
        return None
    sides, psf, wanted = _layout(whole, most_values)
    places = scattered(whole.y.shape, sides, _MOST_CANDIDATES)
    if len(places) < 1.5 * wanted:
        return None
    found = [pair for pair in zip(whole.windows(places), places, strict=True) if pair[0]]
    full: Any = [
        (each, at) for each, at in found if each and each.values.size**2 >= each.y.size
    ] or found
    if not full:
        return None
    levels = np.array([roughness(each) for each, _ in full])
    groups = np.array_split(np.argsort(levels), min(wanted, len(full)))
    picked = [full[g[np.argmin(np.abs(levels[g] - levels[g].mean()))]] for g in groups]
    return Sample(_stacked([each for each, _ in picked], psf), [place for _, place in picked])


def _stacked(parts: list[Observed], psf: Any) -> Observed:
    first = parts[0]
    return dataclasses.replace(
        joined(parts, xp.stack),
        psf=psf,
        space=tuple(axis + 1 for axis in first.space),
        channel_axis=None if first.channel_axis is None else first.channel_axis + 1,
    )


def scattered(shape: Shape, sides: list[int], most: int) -> list[Window]:
    """Blocks that do not overlap, in a fixed random order."""
    counts = [n // side for n, side in zip(shape, sides, strict=True)]
    chosen = np.random.default_rng(0).permutation(math.prod(counts))[:most]
    return [
        tuple(slice(int(i) * n, int(i + 1) * n) for i, n in zip(corner, sides, strict=True))
        for corner in zip(*np.unravel_index(chosen, counts), strict=True)
    ]


def joined(parts: list[Observed], join: Callable[[list[np.ndarray]], np.ndarray]) -> Observed:
    """With each field over the pixels joined from those of the parts."""
    if any(part.mask is not None for part in parts):
        whole = np.ones(parts[0].y.shape, bool)
        parts = [dataclasses.replace(p, mask=whole) if p.mask is None else p for p in parts]
    names = [name for name in PIXEL_FIELDS if getattr(parts[0], name) is not None]
    fields: Any = {name: join([getattr(part, name) for part in parts]) for name in names}
    return dataclasses.replace(parts[0], **fields)


def _layout(observed: Windowed, most_values: int) -> tuple[list[int], np.ndarray | None, int]:
    """The sides of a patch, its blur, and the number of patches."""
    # Haze is smooth, so in a patch it can pass for the scene with little change to θ.
    psf = observed.psf if (core := core_of(observed)) is None else core
    widths = (1,) * len(observed.space) if psf is None else psf.shape
    is_volume = len(widths) == 3 and psf is not None
    least = [(2 if is_volume or core is not None else 4) * width for width in widths]
    if has_haze := is_hazy(observed):
        least = [max(side, _HAZY_SIDE) for side in least]
    sides = block_sides(observed, most_values // (2 * _PATCHES), least)
    if not is_volume:
        return sides, psf, _PATCHES
    if has_haze:
        psf = middle(observed.psf, [sides[axis] for axis in observed.space])
    room = max(most_values, observed.y.size * _VOLUME_SHARE)
    return sides, psf, int(np.clip(room / (_FRAMED * math.prod(sides)), 1, _PATCHES))


def block_sides(observed: Windowed, values: int, least: list[int]) -> list[int]:
    """As near a cube as the image allows, with all channels, and at least so long."""
    sides = list(observed.y.shape)
    room = values / math.prod(n for axis, n in enumerate(sides) if axis not in observed.space)
    axes = sorted(zip(observed.space, least, strict=True), key=lambda pair: sides[pair[0]])
    for done, (axis, shortest) in enumerate(axes):
        ideal = int(max(room, 1) ** (1 / (len(axes) - done)) + 1e-6)
        sides[axis] = min(max(ideal, shortest, 8), sides[axis])
        room /= sides[axis]
    return sides


def roughness(image: Observed) -> float:
    """The mean size of the steps between observed neighbours, summed over the axes."""
    seen = np.ones(image.y.shape, bool) if image.mask is None else image.mask
    total = 0.0
    for axis in image.space:
        both = np.delete(seen, 0, axis) & np.delete(seen, -1, axis)
        total += np.abs(np.diff(image.start, axis=axis))[both].sum() / max(both.sum(), 1)
    return total
