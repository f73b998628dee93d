"""The Fourier bases: the half spectrum of real arrays, and the whole of complex ones."""

from __future__ import annotations

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxsapg._core.arrays import Shape, along, as_axes, as_shape, joined, parts_of, total
from jaxsapg._core.random import counters_for, normal_pair
from jaxsapg.operators._gram import Basis


class Fourier(Basis):
    """The Fourier basis, in which convolutions are diagonal.

    `rfftn` over some axes, weighted so that the half spectrum has the norm of the array.

    Args:
        shape: The shape of the arrays.
        axes: The 1 to 3 axes to transform. Default: all.
    """

    shape: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Iterable[int], axes: Iterable[int] | None = None):
        self.shape = as_shape(shape)
        self.axes = tuple(sorted(as_axes(axes, len(self.shape))))

    @property
    def spectrum_shape(self) -> Shape:
        """The shape of the coordinates: the last transformed axis is halved."""
        return tuple(n // 2 + 1 if i == self.axes[-1] else n for i, n in enumerate(self.shape))

    @property
    def multiplicity(self) -> Float[np.ndarray, "..."]:
        """How many modes of the full spectrum each stored mode stands for: 1 or 2."""
        axis = self.axes[-1]
        index = np.arange(self.spectrum_shape[axis])
        return along(axis, len(self.shape), np.where(2 * index % self.shape[axis] == 0, 1.0, 2.0))

    def frequencies(self, axis: int) -> Float[np.ndarray, "..."]:
        """Cycles per pixel along an axis, broadcastable to the spectrum."""
        cycles = np.fft.fftfreq(self.shape[axis])[: self.spectrum_shape[axis]]
        return along(axis, len(self.shape), cycles)

    def transform(self, x: Float[Array, "..."]) -> Complex[Array, "..."]:
        """The unweighted transform: of a kernel, its transfer function."""
        return jnp.fft.rfftn(x, axes=self.axes)

    def stored_half(self, values: Array) -> Array:
        """Weights on the full spectrum as they act on real arrays, which tie ±frequencies."""
        full = jnp.broadcast_to(values, self.shape)
        shared = (full + jnp.roll(jnp.flip(full, self.axes), 1, self.axes)) / 2
        return shared[tuple(slice(n) for n in self.spectrum_shape)]

    def analyse(self, x: Array) -> Array:
        return self.transform(x) * self._weights()

    def synthesise(self, coordinates: Array) -> Array:
        sizes = [self.shape[axis] for axis in self.axes]
        return jnp.fft.irfftn(coordinates * (1 / self._weights()), sizes, self.axes)

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        # Drawn here, not transformed. Where both a mode and its mirror image are stored they
        # share a counter, which makes them conjugate, as the spectrum of a real array must be.
        own, mirror = self._flat_index(1), self._flat_index(-1)
        paired = jnp.asarray(self.multiplicity == 1)
        real, imaginary = normal_pair(key, jnp.where(paired, jnp.minimum(own, mirror), own))
        half = math.sqrt(0.5)
        real_scale = jnp.where(paired & (own != mirror), half, 1)
        sign = jnp.where(own == mirror, 0, jnp.where(own < mirror, half, -half))
        return jax.lax.complex(real * real_scale, imaginary * jnp.where(paired, sign, 1))

    def diagonal(self, values: Array) -> Array:
        weighted = jnp.broadcast_to(values, self.spectrum_shape) * self._weights() ** 2
        return jnp.sum(weighted, self.axes, keepdims=True)

    def count(self, chosen: Array, shape: Shape) -> Array:
        return jnp.sum(jnp.broadcast_to(chosen, self.spectrum_shape) * self.multiplicity)

    def _weights(self) -> Array:
        size = math.prod(self.shape[axis] for axis in self.axes)
        return jnp.asarray(np.sqrt(self.multiplicity / size), float)

    def _flat_index(self, direction: int) -> Array:
        """The position of each mode in the stored spectrum, or with −1 that of its mirror."""
        shape, offsets = self.spectrum_shape, []
        for axis, n in enumerate(shape):
            index = np.arange(n) * (direction if axis in self.axes[:-1] else 1) % n
            offset = along(axis, len(shape), index * math.prod(shape[axis + 1 :]))
            offsets.append(jnp.asarray(offset, jnp.uint32))
        return total(offsets)


class ComplexFourier(Basis):
    """The unitary `fftn` of a complex array that is given by its two parts."""

    half: Fourier

    def whole(self, values: Array) -> Array:
        """Values on the half spectrum, mirrored onto the rest."""
        last, values = self.half.axes[-1], jnp.broadcast_to(values, self.half.spectrum_shape)
        others, length = self.half.axes[:-1], self.half.shape[last]
        mirrored = jnp.roll(jnp.flip(values, others), 1, others) if others else values
        rest = jax.lax.slice_in_dim(mirrored, 1, (length + 1) // 2, axis=last)
        return jnp.concatenate([values, jnp.flip(rest, last)], last)

    def larger_half(self, values: Array) -> Array:
        """On the half spectrum, the larger of the values at each pair of ±frequencies."""
        excess = jnp.abs(values - self.whole(mean := self.half.stored_half(values)))
        return mean + self.half.stored_half(excess)

    def analyse(self, x: Array) -> Array:
        return jnp.fft.fftn(joined(x), axes=self.half.axes, norm="ortho")

    def synthesise(self, coordinates: Array) -> Array:
        return parts_of(jnp.fft.ifftn(coordinates, axes=self.half.axes, norm="ortho"))

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return jax.lax.complex(*normal_pair(key, counters_for(self.half.shape)))

    def diagonal(self, values: Array) -> Array:
        full = jnp.broadcast_to(values, (1, *self.half.shape))
        return jnp.mean(full, [axis + 1 for axis in self.half.axes], keepdims=True)

    def count(self, chosen: Array, shape: Shape) -> Array:
        return 2 * jnp.sum(jnp.broadcast_to(chosen, self.half.shape))
