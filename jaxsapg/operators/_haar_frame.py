"""The undecimated Haar transform."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsapg._core.arrays import Shape, along, as_axes, as_shape, total
from jaxsapg._core.checks import check_count
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._gram import Gram
from jaxsapg.operators._isometries import Isometry


class HaarFrame(Isometry):
    """The undecimated Haar transform W, periodic, scaled so that WᵀW = I; `W.T` is the synthesis.

    The output has a new first axis of subbands: 2ⁿ − 1 for each level of an n-dimensional signal,
    the finest first, and then the approximation.

    Args:
        shape: The shape of x; any size.
        levels: The number of scales.
        axes: The 1 to 3 axes to transform. Default: all.
    """

    shape: Shape = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(
        self, shape: int | Iterable[int], levels: int = 3, *, axes: Iterable[int] | None = None
    ):
        check_count("levels", levels)
        self.shape, self.levels = as_shape(shape), levels
        self.axes = as_axes(axes, len(self.shape))
        if not 1 <= len(self.axes) <= 3:
            raise ValueError(f"the frame runs along 1 to 3 axes, not {len(self.axes)}")

    def __call__(self, x: Array) -> Array:
        def halves(band: Array, axis: int, reach: int) -> tuple[Array, Array]:
            ahead = jnp.roll(band, -reach, axis)
            return (band + ahead) * 0.5, (band - ahead) * 0.5

        return jnp.stack(self._cascade(x, halves))

    def adjoint(self, y: Array) -> Array:
        per_level, smooth = 2 ** len(self.axes) - 1, y[-1]
        for level in reversed(range(self.levels)):
            bands = [smooth, *y[level * per_level : (level + 1) * per_level]]
            for axis in reversed(self.axes):
                bands = [
                    (low + high + jnp.roll(low - high, 2**level, axis)) * 0.5
                    for low, high in zip(bands[::2], bands[1::2], strict=True)
                ]
            (smooth,) = bands
        return smooth

    @property
    def subband_labels(self) -> Int[np.ndarray, "..."]:
        """For each coefficient its subband, in a shape that broadcasts to the output."""
        count = self.levels * (2 ** len(self.axes) - 1) + 1
        return along(0, len(self.shape) + 1, np.arange(count, dtype=np.int32))

    @property
    def level_labels(self) -> Int[np.ndarray, "..."]:
        """For each coefficient its level: 0 is the finest, and `levels` the approximation."""
        return self.subband_labels // (2 ** len(self.axes) - 1)

    def _cascade(self, smooth: Any, halves: Callable[[Any, int, int], tuple[Any, Any]]) -> list:
        details: list = []
        for level in range(self.levels):
            bands = [smooth]
            for axis in self.axes:
                bands = [half for band in bands for half in halves(band, axis, 2**level)]
            smooth, details = bands[0], details + bands[1:]
        return [*details, smooth]

    @property
    def output_shape(self) -> Shape:
        return (self.subband_labels.size, *self.shape)

    def pull_back(self, outer: Gram) -> Gram:
        if outer.values.shape != self.subband_labels.shape:
            return super().pull_back(outer)
        basis = Fourier(self.shape, self.axes)

        def halves(power: Array, axis: int, reach: int) -> tuple[Array, Array]:
            low = jnp.asarray(np.cos(np.pi * reach * basis.frequencies(axis)) ** 2, float)
            return power * low, power * (1 - low)

        powers = zip(outer.values, self._cascade(1.0, halves), strict=True)
        return Gram(total(weight * power for weight, power in powers), basis, exact=outer.exact)
