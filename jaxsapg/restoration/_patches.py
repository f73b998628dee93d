"""Representative patches of a large image, from which its parameters are estimated."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.restoration._grid import core_of, is_hazy, middle

_PATCHES = 8
_MOST_CANDIDATES = 512
# A blur makes a volume's patches large. With their frames they may hold this share of it.
_VOLUME_SHARE, _FRAMED = 1 / 8, 1.5**3
_HAZY_SIDE = 32


def representative(observed: Observed, most_values: int) -> Observed:
    """The image itself, or patches along a new first axis that hold about half of `most_values`.

    θ follows the image's mean roughness. So the tiles are ranked by roughness and cut into equal
    groups, and from each group comes the tile that is nearest to the group's mean.
    """
    shape = observed.y.shape
    if observed.y.size <= most_values:
        return observed
    sides, psf, wanted = _layout(observed, most_values)
    counts = [n // side for n, side in zip(shape, sides, strict=True)]
    if math.prod(counts) < 1.5 * wanted:
        return observed
    chosen = np.random.default_rng(0).permutation(math.prod(counts))[:_MOST_CANDIDATES]
    tiles = [
        tuple(slice(i * side, (i + 1) * side) for i, side in zip(corner, sides, strict=True))
        for corner in zip(*np.unravel_index(chosen, counts), strict=True)
    ]
    if (mask := observed.mask) is not None:
        tiles = [
            tile for tile in tiles if mask[tile].mean() >= mask[tiles[0]].size ** -0.5
        ] or tiles
    roughness = np.array([_roughness(observed, tile) for tile in tiles])
    groups = np.array_split(np.argsort(roughness), min(wanted, len(tiles)))
    picked = [
        tiles[group[np.argmin(np.abs(roughness[group] - roughness[group].mean()))]]
        for group in groups
    ]

    def stacked(field: np.ndarray | None) -> Any:
        return None if field is None else np.stack([field[tile] for tile in picked])

    return dataclasses.replace(
        observed,
        **{name: stacked(getattr(observed, name)) for name in ("y", "mask", "noise_map", "guess")},
        psf=psf,
        space=tuple(axis + 1 for axis in observed.space),
        channel_axis=None if observed.channel_axis is None else observed.channel_axis + 1,
    )


def _layout(observed: Observed, most_values: int) -> tuple[list[int], np.ndarray | None, int]:
    """The sides of a patch, its blur, and the number of patches."""
    # Haze is smooth, so in a patch it can pass for the scene with little change to θ.
    psf = observed.psf if (core := core_of(observed)) is None else core
    widths = (1,) * len(observed.space) if psf is None else psf.shape
    is_volume = len(widths) == 3 and psf is not None
    least = [(2 if is_volume or core is not None else 4) * width for width in widths]
    if is_hazy(observed):
        least = [max(side, _HAZY_SIDE) for side in least]
    sides = _sides(observed, most_values // (2 * _PATCHES), least)
    if not is_volume:
        return sides, psf, _PATCHES
    if is_hazy(observed):
        psf = middle(observed.psf, [sides[axis] for axis in observed.space])
    room = max(most_values, observed.y.size * _VOLUME_SHARE)
    return sides, psf, int(np.clip(room / (_FRAMED * math.prod(sides)), 1, _PATCHES))


def _sides(observed: Observed, values: int, least: list[int]) -> list[int]:
    """As near a cube as the image allows, with all channels, and at least so long."""
    sides = list(observed.y.shape)
    room = values / math.prod(n for axis, n in enumerate(sides) if axis not in observed.space)
    axes = sorted(zip(observed.space, least, strict=True), key=lambda pair: sides[pair[0]])
    for done, (axis, shortest) in enumerate(axes):
        ideal = int(max(room, 1) ** (1 / (len(axes) - done)) + 1e-6)
        sides[axis] = min(max(ideal, shortest, 8), sides[axis])
        room /= sides[axis]
    return sides


def _roughness(observed: Observed, tile: tuple[slice, ...]) -> float:
    values = observed.start[tile]
    seen = np.ones(values.shape, bool) if observed.mask is None else observed.mask[tile]
    total = 0.0
    for axis in observed.space:
        both = np.delete(seen, 0, axis) & np.delete(seen, -1, axis)
        total += np.abs(np.diff(values, axis=axis))[both].sum() / max(both.sum(), 1)
    return total
