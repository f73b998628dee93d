"""An image's differences on a periodic grid, in which gaps and a frame are unobserved."""

import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, abs2, along, reciprocal, total
from jaxsapg._core.spectra import axis_frequencies

# A sharp photograph's edges are not steps: the pixel's area spreads them by 0.29 pixels, and a lens
# whose Airy disk spans two pixels by 0.42. The kernel must not take that softness for blur.
_SOFTNESS = math.hypot(0.29, 0.42)


def grid_around(shape: Sequence[float], window: Shape) -> Shape:
    """Quick to transform, with a frame in which the blur of one border dies out."""
    from scipy import fft

    sides = (max(math.ceil(n) + m // 2, m) for n, m in zip(shape, window, strict=True))
    return tuple(fft.next_fast_len(side, real=True) for side in sides)


def lags(window: Shape, shape: Shape) -> tuple[np.ndarray, ...]:
    """Where the entries of a centred window lie on a periodic grid."""
    return np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(window, shape, strict=True)))


def steps_of(shape: Shape) -> tuple[Array, ...]:
    """The spectrum of the forward difference along each axis."""
    cycles = axis_frequencies(shape, half=True)
    steps = (along(a, len(shape), np.exp(2j * np.pi * f) - 1) for a, f in enumerate(cycles))
    # XLA would otherwise take seconds to fold these into constants of the grid's size.
    return jax.lax.optimization_barrier(tuple(map(jnp.asarray, steps)))


class Differences(eqx.Module):
    """Along each axis, scaled to a mean square of 1. Spectra are those of `rfftn`."""

    values: tuple[Array, ...]
    seen: tuple[Array, ...]
    # Of the image's white noise, in the same units.
    variance: Scalar
    steps: tuple[Array, ...]

    @classmethod
    def of(cls, y: Array, mask: Array, sigma: Scalar, shape: Shape) -> Self:
        widths = [(0, n - m) for n, m in zip(shape, y.shape, strict=True)]
        y, mask = jnp.pad(jnp.where(mask, y, 0), widths), jnp.pad(mask, widths)
        axes = range(y.ndim)
        is_inside = [along(a, y.ndim, np.arange(n) < n - 1) for a, n in enumerate(shape)]
        seen = tuple((mask & jnp.roll(mask, -1, a) & is_inside[a]).astype(y.dtype) for a in axes)
        values = [seen[a] * (jnp.roll(y, -1, a) - y) for a in axes]
        power = total(jnp.sum(v**2) for v in values) * reciprocal(total(map(jnp.sum, seen)))
        unit = reciprocal(jnp.sqrt(power))
        return cls(tuple(unit * v for v in values), seen, (unit * sigma) ** 2, steps_of(shape))

    @property
    def shape(self) -> Shape:
        return self.values[0].shape

    @property
    def count(self) -> Scalar:
        """Of the observed pixels."""
        return jnp.maximum(jnp.stack([jnp.sum(each) for each in self.seen]).max(), 1)

    @property
    def laplacian(self) -> Array:
        return total(map(abs2, self.steps))

    def _smoothing(self, width: float) -> Array:
        """The spectrum of the discrete Gaussian of this standard deviation."""
        return jnp.exp(-(width**2) / 2 * self.laplacian)

    def smoothed(self, fields: Array, width: float) -> Array:
        """Each of several pictures along a first axis."""
        return jnp.fft.irfft2(jnp.fft.rfft2(fields) * self._smoothing(width)[None], self.shape)

    @property
    def softness(self) -> Array:
        return self._smoothing(_SOFTNESS)

    def field(self, spectrum: Array) -> Array:
        return jnp.fft.irfftn(spectrum, self.shape)

    def transfer(self, kernel: Array) -> Array:
        """From the edges of the scene to the data."""
        wrapped = jnp.zeros(self.shape, kernel.dtype).at[lags(kernel.shape, self.shape)].set(kernel)
        return jnp.fft.rfftn(wrapped) * self.softness

    def mean(self, spectrum: Array) -> Scalar:
        """Over all frequencies, of which the array holds half."""
        n = self.shape[-1]
        twice = np.where(2 * np.arange(n // 2 + 1) % n, 2.0, 1.0) / math.prod(self.shape)
        return jnp.sum(spectrum * along(len(self.shape) - 1, len(self.shape), twice))

    def divergence(self, parts: Sequence[Array]) -> Array:
        """The spectrum of the adjoint of the differences."""
        parts = jax.lax.optimization_barrier(tuple(parts))
        return jnp.fft.rfftn(total(jnp.roll(each, 1, a) - each for a, each in enumerate(parts)))

    def residual(self, blurred: Array, weight: float = 1.0) -> Array:
        """The `divergence` of what an image of this spectrum leaves of `weight` times the data."""
        image = self.field(blurred)
        return self.divergence(
            [
                seen * (weight * values - jnp.roll(image, -1, axis) + image)
                for axis, (values, seen) in enumerate(zip(self.values, self.seen, strict=True))
            ]
        )
