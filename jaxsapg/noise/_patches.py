"""Small patches of an image in which the noise is whole: observed, not clipped, not painted."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxsapg._core.arrays import Shape
from jaxsapg._core.patches import near_cube

_MOST_VALUES = 2**22
FEWEST_PATCHES = 20
# Clipping this share of a patch's pixels takes about a twentieth off its variance.
_CLIPPED_SHARE = 0.03


class Patches(NamedTuple):
    """In the order of their positions in the image."""

    values: Float[np.ndarray, "patches channels pixels"]
    sides: Shape
    # Overlapping patches repeat each other. This is how many unrelated ones each is worth.
    worth: float


class Frame(NamedTuple):
    """An image with its channels last, in units that suit float32."""

    values: Float[np.ndarray, "*space channels"]
    seen: Bool[np.ndarray, "*space channels"] | None
    lower: float
    upper: float

    def patches(self, pixels: int, most: int = 6000) -> Patches:
        """Of about this many pixels each; none if the gaps or the image's size leave too few."""
        *extent, channels = self.values.shape
        sides, space = near_cube(pixels, extent), tuple(range(len(extent)))
        windows = sliding_window_view(self.values, sides, space)
        corners, candidates = windows.shape[: len(extent)], None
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
        values = windows[places].reshape(wanted, channels, size)
        area = count if self.seen is None else np.count_nonzero(self.seen) / channels
        return Patches(values, sides, 1 / (1 + wanted * size / (2 * area)))

    def usable(self, values: Float[np.ndarray, "patches pixels"]) -> Bool[np.ndarray, " patches"]:
        """An exactly flat patch was painted, not measured. Clipped ones serve as a last resort."""
        varied = np.ptp(values, axis=1) > 0
        if math.isinf(self.lower) and math.isinf(self.upper):
            return varied
        clipped = np.mean((values <= self.lower) | (values >= self.upper), axis=1)
        whole = varied & (clipped <= _CLIPPED_SHARE)
        return whole if whole.sum() >= max(0.05 * varied.sum(), FEWEST_PATCHES) else varied


def clipping(values: Float[np.ndarray, "*space channels"]) -> tuple[float, float]:
    """The least and the greatest value if pixels pile up there, and otherwise infinities.

    Unobserved pixels are NaN.
    """

    def limit(rising: np.ndarray) -> float:
        piled = rising == (top := np.nanmax(rising))
        if (count := np.count_nonzero(piled)) <= max(4, 2e-4 * rising.size):
            return math.inf
        below = rising.max(where=rising < top, initial=-np.inf)
        neighbours = rising[1:][piled[:-1] & (rising[1:] < top)]
        if not neighbours.size or count <= 2 * np.count_nonzero(rising == below):
            return math.inf
        # Photon counts pile up at zero too, but there the noise spans only a step or two.
        return float(top) if top - np.median(neighbours) > 2.5 * (top - below) else math.inf

    return -limit(-values), limit(values)
