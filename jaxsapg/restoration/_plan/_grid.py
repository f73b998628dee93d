"""The grid on which an image is restored: the image, in a frame as wide as the blur reaches."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import on_host, xp
from jaxsapg._core.observed import Observed, Window, Windowed
from jaxsapg._core.spectra import is_compact
from jaxsapg.operators import Convolution, Identity, Operator

# The core of a PSF holds all values above this share of its peak, and so many pixels more.
_FAINT, _SKIRT = 0.01, 2
# A cone of light fades slowly, and its first side lobe along the axis has 4.7 % of the peak.
_FAINT_IN_VOLUMES = 0.05
# A kernel with fewer values costs little, however much of it is faint.
_SMALL = 1000
# Times a power of two. The first suits the commonest sides, with a narrow frame.
_SHARED_SIZES = (33, 36, 40, 44, 48, 54, 60, 64)
# Of the light. Widefield PSFs have less in their core, and confocal ones more.
_MOST_IN_CORE = 0.6
# Of the light, in the middle half of an axis.
_LEAST_IN_MIDDLE = 2 / 3


def _grid_size(least: int, ndim: int) -> int:
    """A picture compiles for longer than it runs, so those of nearly one size share a grid."""
    if ndim > 2 or least <= 2 * _SHARED_SIZES[-1]:
        from scipy.fft import next_fast_len

        return 2 * next_fast_len(-(-least // 2))  # a real transform halves an even length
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
class Grid:
    """An image's place inside a frame of unobserved pixels, and the blur over both.

    Light from beyond the border is blurred into the image. The frame lets the model explain it,
    where a periodic model would blame the opposite border and ring.
    """

    operator: Operator
    interior: Window
    # The share of the light that the kernel passes: less than 1 for the core of a PSF.
    throughput: float

    @staticmethod
    def around(observed: Observed, *, periodic: bool, margin: int = 0) -> "Grid":
        """`margin` is the least width of the frame, for a prior that wraps around."""
        shape, psf = list(observed.y.shape), observed.psf
        for axis, width in zip(observed.space, frame_widths(observed), strict=True):
            if not periodic and (reach := max(width, margin)):
                shape[axis] = _grid_size(shape[axis] + reach, len(observed.space))
        pairs = zip(shape, observed.y.shape, strict=True)
        return Grid(
            Identity(shape) if psf is None else Convolution(psf, shape, axes=observed.space),
            tuple(slice((n - m) // 2, (n - m) // 2 + m) for n, m in pairs),
            float(psf.sum()) if isinstance(psf, np.ndarray) else 1.0,
        )

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def padded(self, field: Any, mode: str = "edge") -> Any:
        """A field over the image, continued over the frame."""
        pairs = zip(self.interior, self.shape, strict=True)
        return xp.pad(field, [(part.start, n - part.stop) for part, n in pairs], mode)

    def cropped(self, field: Any) -> Any:
        """The part of a field that lies over the image."""
        return xp.broadcast_to(on_host(field), self.shape)[self.interior].astype(float)
