"""The grid and the units in which `restore` works."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import is_compact
from jaxsapg.operators import Convolution, Identity, Mask, Operator

# The core of a PSF holds all values above this share of its peak, and so many pixels more.
_FAINT, _SKIRT = 0.01, 2
_SMALL = 1000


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


def core_of(observed: Observed) -> np.ndarray | None:
    """The middle of a PSF that is wide beside the image but has only faint haze beyond that."""
    psf, shape = observed.psf, tuple(observed.y.shape[axis] for axis in observed.space)
    if not isinstance(psf, np.ndarray) or psf.size < _SMALL or is_compact(psf, shape):
        return None
    places = zip(np.nonzero(np.abs(psf) > _FAINT * psf.max()), psf.shape, strict=True)
    cuts = [max(min(place.min(), n - 1 - place.max()) - _SKIRT, 0) for place, n in places]
    core = psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]
    return core if core.size < psf.size / 4 else None


def _frame_widths(observed: Observed) -> list[int]:
    """Each border needs its own frame as far as the core reaches. For haze they can share one."""
    if observed.psf is None:
        return [0] * len(observed.space)
    core = core_of(observed)
    sharp = observed.psf.shape if core is None else core.shape
    return [max(n - 1, whole // 2) for n, whole in zip(sharp, observed.psf.shape, strict=True)]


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
        for axis, width in zip(observed.space, _frame_widths(observed), strict=True):
            if not periodic and (reach := max(width, margin)):
                frame = fast_size(observed.y.shape[axis] + reach) - observed.y.shape[axis]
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
