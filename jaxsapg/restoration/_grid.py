"""The grid and the units in which `restore` works."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jaxsapg.operators import Convolution, Identity, Mask, Operator
from jaxsapg.restoration._observed import Observed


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


@dataclasses.dataclass(frozen=True)
class Grid:
    """The image, standardised so that float32 suffices, inside a frame of unobserved pixels.

    Light from beyond the border is blurred into the image. The frame lets the model explain it,
    where a periodic model would blame the opposite border and ring.
    """

    observed: Observed
    padding: tuple[tuple[int, int], ...]
    offset: float
    scale: float

    @staticmethod
    def around(observed: Observed, *, periodic: bool) -> "Grid":
        padding = [(0, 0)] * observed.y.ndim
        if observed.psf is not None and not periodic:
            for axis, width in zip(observed.space, observed.psf.shape, strict=True):
                if width > 1:
                    length = observed.y.shape[axis]
                    spare = fast_size(length + width - 1) - (length + width - 1)
                    padding[axis] = ((width - 1) // 2 + spare // 2, width // 2 + (spare + 1) // 2)
        values = observed.values
        peak = np.abs(values).max() or 1.0  # dividing by it first keeps the squares in range
        return Grid(observed, tuple(padding), peak * (values / peak).mean(), peak * (values / peak).std())

    def data(self) -> Float[np.ndarray, "..."]:
        return np.pad((self.observed.y - self.offset) / self.scale, self.padding, mode="edge")

    def operator(self) -> Operator:
        image = self.observed
        shape = tuple(n + sum(pads) for n, pads in zip(image.y.shape, self.padding, strict=True))
        operator: Operator = Identity(shape)
        if image.psf is not None:
            operator = Convolution(image.psf, shape, axes=image.space)
        if image.mask is not None or shape != image.y.shape:
            seen = np.ones(image.y.shape, bool) if image.mask is None else image.mask
            operator = Mask(np.pad(seen, self.padding)) @ operator
        return operator

    def start(self) -> Float[np.ndarray, "..."] | None:
        """Where iterations begin; None leaves gaps in the image for the model to fill."""
        return self.data() if self.observed.mask is None else None

    def crop(self, field: Array) -> Float[np.ndarray, "..."]:
        """The part over the image, in the image's units but without its offset."""
        inside = tuple(slice(low, low + n) for (low, _), n in zip(self.padding, self.observed.y.shape, strict=True))
        return np.asarray(field, np.float64)[inside] * self.scale
