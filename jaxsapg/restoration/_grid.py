"""The grid and the units in which `restore` works."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.observed import Observed, Windowed
from jaxsapg._core.spectra import is_compact
from jaxsapg.operators import Convolution, Identity, Mask, Operator

# The core of a PSF holds all values above this share of its peak, and so many pixels more.
_FAINT, _SKIRT = 0.01, 2
# A cone of light fades slowly, and its first side lobe along the axis has 4.7 % of the peak.
_FAINT_IN_VOLUMES = 0.05
_SMALL = 1000
# Times a power of two. The first suits the commonest sides, with a narrow frame.
_SHARED_SIZES = (33, 36, 40, 44, 48, 54, 60, 64)
_MOST_IN_CORE = 0.6
# Of the light, in the middle half of an axis.
_LEAST_IN_MIDDLE = 2 / 3


def fast_size(least: int) -> int:
    """The first length from `least` on whose FFT is fast: even, with small prime factors."""
    size = least + least % 2
    while True:
        rest = size
        for prime in (2, 3, 5, 7, 11):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 2


def _grid_size(least: int, ndim: int) -> int:
    """A picture compiles for longer than it runs, so those of nearly one size share a grid."""
    if ndim > 2 or least <= 2 * _SHARED_SIZES[-1]:
        return fast_size(least)
    unit = 2 ** ((least - 1).bit_length() - 6)
    return next(size * unit for size in _SHARED_SIZES if size * unit >= least)


def core_of(observed: Windowed) -> np.ndarray | None:
    """The middle of a PSF that is only faint beyond that, where leaving out the rest saves much."""
    psf, shape = observed.psf, tuple(observed.y.shape[axis] for axis in observed.space)
    if not isinstance(psf, np.ndarray) or psf.size < _SMALL:
        return None
    if psf.ndim < 3 and is_compact(psf, shape):
        return None
    faint = _FAINT_IN_VOLUMES if psf.ndim == 3 else _FAINT
    places = zip(np.nonzero(np.abs(psf) > faint * psf.max()), psf.shape, strict=True)
    cuts = [max(min(place.min(), n - 1 - place.max()) - _SKIRT, 0) for place, n in places]
    core = middle(psf, np.subtract(psf.shape, np.multiply(2, cuts)).tolist())
    return core if core.size < psf.size / 4 else None


def middle(psf: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """At most this much of it, around the same centre."""
    cuts = [max(-((side - n) // 2), 0) for n, side in zip(psf.shape, sides, strict=True)]
    return psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]


def is_hazy(observed: Windowed) -> bool:
    """Whether most of a volume's light is far out of focus, as in a widefield microscope.

    Light from beyond the stack and beyond the kernel then reaches every voxel. So no place is dark,
    and no model fits bright data down to their noise.
    """
    core = core_of(observed) if len(observed.space) == 3 else None
    return core is not None and core.sum() < _MOST_IN_CORE


def frame_widths(observed: Windowed) -> list[int]:
    """Each border needs its own frame as far as the core reaches.

    For haze they can share one, unless it does not fade, as along the axis of a microscope.
    """
    if (psf := observed.psf) is None:
        return [0] * len(observed.space)
    if (core := core_of(observed)) is None:
        return [n - 1 for n in psf.shape]

    def width(axis: int) -> int:
        n, planes = psf.shape[axis], np.moveaxis(psf, axis, 0)
        does_fade = planes[n // 4 : n - n // 4].sum() > _LEAST_IN_MIDDLE * psf.sum()
        return max(core.shape[axis] - 1, n // 2) if does_fade else n - 1

    return [width(axis) for axis in range(psf.ndim)]


@dataclasses.dataclass(frozen=True)
class Units:
    """The model sees (y − offset) / scale, for which float32 suffices whatever the data."""

    offset: float
    scale: float

    def to_model(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray((values - self.offset) / self.scale, np.float32)

    def of_parameter(self, name: str) -> float:
        """What to multiply the model's parameter by to have it in the image's units."""
        return 1 / self.scale if name == "theta" else self.scale if name.endswith("sigma") else 1


@dataclasses.dataclass(frozen=True)
class Grid:
    """The image inside a frame of unobserved pixels.

    Light from beyond the border is blurred into the image. The frame lets the model explain it,
    where a periodic model would blame the opposite border and ring.
    """

    observed: Observed
    units: Units
    padding: tuple[tuple[int, int], ...]

    @staticmethod
    def around(observed: Observed, units: Units, *, periodic: bool, margin: int = 0) -> "Grid":
        """`margin` is the least width of the frame, for a prior that wraps around."""
        padding = [(0, 0)] * observed.y.ndim
        for axis, width in zip(observed.space, frame_widths(observed), strict=True):
            if not periodic and (reach := max(width, margin)):
                length = observed.y.shape[axis]
                frame = _grid_size(length + reach, len(observed.space)) - length
                padding[axis] = (frame // 2, frame - frame // 2)
        return Grid(observed, units, tuple(padding))

    @property
    def shape(self) -> Shape:
        return tuple(
            n + sum(pads) for n, pads in zip(self.observed.y.shape, self.padding, strict=True)
        )

    def framed(self, field: np.ndarray, *, offset: bool = True) -> Float[np.ndarray, "..."]:
        """A field over the image, in the model's units and continued over the frame."""
        values = (
            self.units.to_model(field) if offset else (field / self.units.scale).astype(np.float32)
        )
        return np.pad(values, self.padding, mode="edge")

    def operator(self) -> Operator:
        image, shape = self.observed, self.shape
        operator: Operator = Identity(shape)
        if image.psf is not None:
            operator = Convolution(image.psf, shape, axes=image.space)
        if image.mask is not None or shape != image.y.shape:
            seen = np.ones(image.y.shape, bool) if image.mask is None else image.mask
            operator = Mask(np.pad(seen, self.padding)) @ operator
        return operator

    def crop(self, field: Array | np.ndarray) -> np.ndarray:
        """The part of a field that lies over the image."""
        lengths = zip(self.padding, self.observed.y.shape, strict=True)
        return np.asarray(field)[tuple(slice(low, low + n) for (low, _), n in lengths)].astype(
            float
        )
