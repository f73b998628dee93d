"""Small patches of an image that show its noise: observed, not clipped, and not exactly flat."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import xp
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last, flat_places, near_cube

# This bounds the memory.
_MOST_VALUES = 2**22
# Larger patches tell the scene from the noise better, as long as there are enough of them.
FEWEST_PATCHES, _ENOUGH_PATCHES = 20, 300
_PATCH_PIXELS = (144, 64, 36, 16, 9, 4)
# Clipping this share of a patch's pixels takes about a twentieth off its variance.
_CLIPPED_SHARE = 0.03


class UnmeasurableError(ValueError):
    """The image has too few whole patches that vary for its noise to be measured."""


class Patches(NamedTuple):
    """In the order of their positions in the image."""

    values: Float[np.ndarray, "patches channels pixels"]
    sides: Shape
    # Overlapping patches repeat each other. This is how many unrelated ones each is worth.
    worth: float
    # For each axis, where each lies, from 0 to 1.
    places: Float[np.ndarray, "axes patches"]

    def only(self, chosen: Any) -> "Patches":
        return self._replace(values=self.values[chosen], places=self.places[:, chosen])

    def some(self, most: int) -> "Patches":
        """Fewer overlap less, and so each is worth more."""
        stride = -(-len(self.values) // most)
        worth = 1 / (1 + (1 / self.worth - 1) / stride)
        return self.only(slice(None, None, stride))._replace(worth=worth)


class Frame(NamedTuple):
    """An image with its channels last, in units that suit float32."""

    values: Float[np.ndarray, "*space channels"]
    seen: Bool[np.ndarray, "*space channels"] | None
    lower: float
    upper: float

    @staticmethod
    def of(observed: Observed, lower: float | None, upper: float | None) -> "Frame":
        """The limits are in the image's units, and None where it is not clipped."""
        (origin, unit), axis = observed.moments, observed.channel_axis

        def standardised(values: Any) -> Any:
            return xp.asarray((values - origin) / unit, np.float32)

        return Frame(
            channels_last(standardised(observed.y), axis),
            None if observed.mask is None else channels_last(observed.mask, axis),
            standardised(-math.inf if lower is None else lower),
            standardised(math.inf if upper is None else upper),
        )

    def patches(self, pixels: int, most: int) -> Patches:
        """Of about this many pixels each; none if the gaps or the image's size leave too few."""
        *extent, channels = self.values.shape
        sides = near_cube(pixels, extent)
        corners, candidates = tuple(np.subtract(extent, sides) + 1), None
        if self.seen is not None:
            whole = self.seen.all(-1)
            for axis, side in enumerate(sides):
                whole = sliding_window_view(whole, side, axis).all(-1)
            candidates = np.flatnonzero(whole)
        count, size = (
            math.prod(corners) if candidates is None else len(candidates),
            math.prod(sides),
        )
        wanted = min(count, most, max(_MOST_VALUES // (size * channels), 500))
        chosen = np.sort(np.random.default_rng(0).choice(count, wanted, replace=False))
        places = np.unravel_index(chosen if candidates is None else candidates[chosen], corners)
        firsts = np.ravel_multi_index((*places, 0), self.values.shape)[:, None, None]
        within = flat_places(self.values.shape, [np.arange(side) for side in sides])
        values = xp.take(self.values, firsts + np.arange(channels)[:, None] + within)
        area = count if self.seen is None else np.count_nonzero(self.seen) / channels
        centres = (np.array(places) + np.array(sides)[:, None] / 2) / np.array(extent)[:, None]
        return Patches(values, sides, 1 / (1 + wanted * size / (2 * area)), centres)

    def largest_patches(
        self, is_blurred: bool, count: Callable[[Patches], int], most: int
    ) -> Patches:
        """The largest of which `count` finds enough. A blur needs larger ones to show."""
        largest = 144 if is_blurred else 16 if self.values.ndim == 2 else 64
        sizes = [pixels for pixels in _PATCH_PIXELS if pixels <= largest]
        for wanted, pixels in itertools.product((_ENOUGH_PATCHES, FEWEST_PATCHES), sizes):
            if count(patches := self.patches(pixels, most)) >= wanted:
                return patches
        raise UnmeasurableError(
            "the image has too few whole patches that vary for its noise to be measured; state the "
            "noise level yourself"
        )

    def usable(self, values: Float[np.ndarray, "patches pixels"]) -> Bool[np.ndarray, " patches"]:
        """Which patches show the noise: not flat ones, and clipped ones only if need be."""
        varied = xp.ptp(values, axis=1) > 0
        clipped = xp.mean((values <= self.lower) | (values >= self.upper), axis=1)
        whole = varied & (clipped <= _CLIPPED_SHARE)
        return xp.where(
            whole.sum() >= xp.maximum(0.05 * varied.sum(), FEWEST_PATCHES), whole, varied
        )
