"""Orthonormal wavelets.

Only the filters are PyWavelets', so that the transform fuses with the rest of a sampler's step.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsapg._core.arrays import Shape, along, as_axes, as_shape, total
from jaxsapg._core.checks import check_count
from jaxsapg._core.random import normal
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._isometries import Isometry

Filters = tuple[tuple[float, ...], tuple[float, ...]]


@functools.cache
def _filters(name: str) -> Filters:
    import pywt

    if name not in {"haar", *pywt.wavelist("db"), *pywt.wavelist("sym"), *pywt.wavelist("coif")}:
        raise ValueError(
            f"{name!r} is no orthonormal wavelet; use 'haar', 'db2', 'sym4' or the like"
        )
    wavelet = pywt.Wavelet(name)
    return tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)


def _shifted(x: Array, axis: int, shifts: range) -> list[Array]:
    """x[i + shift] for each shift, wrapping around."""
    before, after = max(-min(shifts), 0), max(max(shifts), 0)
    padded = jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)], "wrap")
    n = x.shape[axis]
    return [jax.lax.slice_in_dim(padded, before + s, before + s + n, axis=axis) for s in shifts]


def _polyphase(filters: Filters) -> tuple[np.ndarray, range]:
    """Taps [band, phase, shift], such that band[k] = Σ tap·x[2(k + shift) + phase]."""
    length = len(filters[0])
    shift, phase = np.divmod(length // 2 - np.arange(length), 2)
    taps = np.zeros((2, 2, np.ptp(shift) + 1))
    taps[:, phase, shift - shift.min()] = filters
    return taps, range(shift.min(), shift.max() + 1)


def _filter_bank(inputs: list[Array], taps: np.ndarray, shifts: range, axis: int) -> list[Array]:
    copies = [copy for part in inputs for copy in _shifted(part, axis, shifts)]
    return [
        total(float(tap) * copy for tap, copy in zip(row.ravel(), copies, strict=True) if tap)
        for row in taps
    ]


def _split(x: Array, filters: Filters, axis: int) -> Array:
    phases = [jax.lax.slice_in_dim(x, start, None, 2, axis) for start in (0, 1)]
    return jnp.concatenate(_filter_bank(phases, *_polyphase(filters), axis), axis)


def _merge(bands: Array, filters: Filters, axis: int) -> Array:
    taps, shifts = _polyphase(filters)
    backwards = range(-shifts[-1], -shifts[0] + 1)
    phases = _filter_bank(
        jnp.split(bands, 2, axis), taps.swapaxes(0, 1)[..., ::-1], backwards, axis
    )
    return jnp.stack(phases, axis + 1).reshape(bands.shape)


class Wavelet(Isometry):
    """The orthonormal wavelet transform W with periodic borders; `W.T` is the synthesis.

    The coefficients have the shape of x and are laid out as by `pywt.coeffs_to_array`, with the
    approximation in the first corner.

    Args:
        shape: The shape of x. Each transformed axis must be divisible by 2^levels.
        name: `"haar"`, or a Daubechies, Symlet or Coiflet name of PyWavelets, such as `"sym4"`.
        levels: The number of scales.
        axes: The axes to transform. Default: all.
    """

    shape: Shape = eqx.field(static=True)
    name: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Iterable[int],
        name: str = "haar",
        levels: int = 3,
        *,
        axes: Iterable[int] | None = None,
    ):
        check_count("levels", levels)
        _filters(name)
        self.shape, self.name, self.levels = as_shape(shape), name, levels
        self.axes = as_axes(axes, len(self.shape))
        if any(self.shape[axis] % 2**levels for axis in self.axes):
            raise ValueError(
                f"{levels} levels need lengths divisible by {2**levels}, not {self.shape}; use "
                "fewer levels, pad the signal, or use HaarFrame, which takes any size"
            )

    def __call__(self, x: Array) -> Array:
        for level in range(self.levels):
            corner = x[self._corner(level)]
            for axis in self.axes:
                corner = _split(corner, _filters(self.name), axis)
            x = x.at[self._corner(level)].set(corner) if level else corner
        return x

    def adjoint(self, y: Array) -> Array:
        for level in reversed(range(self.levels)):
            corner = y[self._corner(level)]
            for axis in self.axes:
                corner = _merge(corner, _filters(self.name), axis)
            y = jnp.asarray(y).at[self._corner(level)].set(corner) if level else corner
        return y

    @property
    def level_labels(self) -> Int[np.ndarray, "..."]:
        """For each coefficient its level: 0 is the finest, and `levels` the approximation."""
        return self.subband_labels // (2 ** len(self.axes) - 1)

    @property
    def subband_labels(self) -> Int[np.ndarray, "..."]:
        """For each coefficient its subband, from the finest level on; the approximation is last."""
        ndim, orientations = len(self.shape), 2 ** len(self.axes) - 1
        labels = np.zeros([n if i in self.axes else 1 for i, n in enumerate(self.shape)], np.int32)
        for level in range(self.levels):
            halves = (np.repeat([0, 1], self.shape[axis] >> (level + 1)) for axis in self.axes)
            code = total(along(self.axes[i], ndim, half << i) for i, half in enumerate(halves))
            labels[self._corner(level)] = level * orientations + np.where(
                code, code - 1, orientations
            )
        return labels

    @property
    def is_orthogonal(self) -> bool:
        return True

    def _corner(self, level: int) -> tuple[slice, ...]:
        return tuple(
            slice(n >> level if i in self.axes else None) for i, n in enumerate(self.shape)
        )

    @property
    def output_shape(self) -> Shape:
        return self.shape

    def pull_back(self, outer: Gram) -> Gram:
        if not outer.is_scalar and outer.is_diagonal_in(Basis()):
            return Gram(outer.values, _Coefficients(self), exact=outer.exact)
        return super().pull_back(outer)


class _Coefficients(Basis):
    wavelet: Wavelet

    def analyse(self, x: Array) -> Array:
        return self.wavelet(x)

    def synthesise(self, coordinates: Array) -> Array:
        return self.wavelet.adjoint(coordinates)

    def white_noise(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return normal(key, shape)  # as white as its transform would be
