"""Finite differences."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, as_axes, as_shape, as_spacing, total
from jaxsapg._core.checks import check_positive
from jaxsapg.operators._base import Operator
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._gram import Gram


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


class Gradient(Operator):
    """Forward differences (x[i + 1] − x[i]) / spacing: a tuple with one array for each axis.

    Args:
        shape: The shape of x, and of each output.
        axes: The axes to difference. Default: all.
        spacing: The distance between pixels along each of those axes. Default: 1.
        periodic: Whether the last pixel is compared with the first. If not, its difference is 0.
    """

    shape: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Iterable[int],
        *,
        axes: Iterable[int] | None = None,
        spacing: Iterable[float] | None = None,
        periodic: bool = False,
    ):
        self.shape = as_shape(shape)
        self.axes = as_axes(axes, len(self.shape))
        self.spacing = (1.0,) * len(self.axes) if spacing is None else as_spacing(spacing)
        self.periodic = periodic
        if len(self.spacing) != len(self.axes):
            raise ValueError(f"spacing {self.spacing} needs one entry for each of axes {self.axes}")
        check_positive("spacing", self.spacing)

    def __call__(self, x: Array) -> tuple[Array, ...]:
        # A tuple, because XLA does not vectorise a stencil that writes into a stacked array.
        return tuple(
            self._difference(x, axis) * (1 / step)
            for axis, step in zip(self.axes, self.spacing, strict=True)
        )

    def adjoint(self, y: tuple[Array, ...]) -> Array:
        return total(
            self._difference_adjoint(part, axis) * (1 / step)
            for part, axis, step in zip(y, self.axes, self.spacing, strict=True)
        )

    def gram(self) -> Gram:
        if len(self.axes) > 3:
            return Gram(sum(4 / step**2 for step in self.spacing), exact=False)
        basis = Fourier(self.shape, self.axes)
        power = total(
            jnp.asarray((2 * np.sin(np.pi * basis.frequencies(axis)) / step) ** 2, float)
            for axis, step in zip(self.axes, self.spacing, strict=True)
        )
        return Gram(power, basis, exact=self.periodic)

    def _difference(self, x: Array, axis: int) -> Array:
        if self.periodic:
            return jnp.roll(x, -1, axis) - x
        return _pad(jnp.diff(x, axis=axis), axis, 0, 1)

    def _difference_adjoint(self, u: Array, axis: int) -> Array:
        if self.periodic:
            return jnp.roll(u, 1, axis) - u
        # One pad, then slices: XLA vectorises this form, and not the difference of two pads.
        inside = jax.lax.slice_in_dim(u, 0, u.shape[axis] - 1, axis=axis)
        return -jnp.diff(_pad(inside, axis, 1, 1), axis=axis)

    def matrix_rank(self) -> int:
        constants = math.prod(n for axis, n in enumerate(self.shape) if axis not in self.axes)
        return math.prod(self.shape) - constants


class Hessian(Operator):
    """Second differences: a tuple with one array for each axis, and one for each pair of axes.

    Those of pairs are scaled by √2, so that the length of the tuple at a pixel is the Frobenius
    norm of the Hessian there. Differences that would cross the border are 0.

    Args:
        shape: The shape of x, and of each output.
        axes: The axes to difference. Default: all.
        spacing: The distance between pixels along each of those axes. Default: 1.
    """

    _gradient: Gradient

    def __init__(
        self,
        shape: int | Iterable[int],
        *,
        axes: Iterable[int] | None = None,
        spacing: Iterable[float] | None = None,
    ):
        self._gradient = Gradient(shape, axes=axes, spacing=spacing)

    @property
    def shape(self) -> Shape:
        return self._gradient.shape

    def __call__(self, x: Array) -> tuple[Array, ...]:
        parts = []
        for (first, second), factor in self._factors().items():
            part = jnp.diff(jnp.diff(x, axis=first), axis=second) * factor
            parts.append(_pad(_pad(part, first, 0, 1), second, *_margins(first, second)))
        return tuple(parts) or (0 * x,)  # a signal too short to have any

    def adjoint(self, y: tuple[Array, ...]) -> Array:
        parts = [] if self._factors() else [0 * y[0]]
        for part, ((first, second), factor) in zip(y, self._factors().items(), strict=False):
            before, after = _margins(first, second)
            inside = _pad(_pad(part, second, -before, -after), first, 0, -1)
            wide = _pad(_pad(inside, first, 1, 1), second, 1, 1)
            parts.append(jnp.diff(jnp.diff(wide, axis=first), axis=second) * factor)
        return total(parts)

    def gram(self) -> Gram:
        first = self._gradient.gram()
        return Gram(first.values**2, first.basis, exact=False)

    def matrix_rank(self) -> int:
        constants = math.prod(self.shape) - self._gradient.matrix_rank()
        slopes = sum(self.shape[axis] > 1 for axis in self._gradient.axes)
        return self._gradient.matrix_rank() - constants * slopes

    def _factors(self) -> dict[tuple[int, int], float]:
        """For each pair of axes along which the signal is long enough to have a difference."""
        steps = dict(zip(self._gradient.axes, self._gradient.spacing, strict=True))
        return {
            (a, b): (1 if a == b else math.sqrt(2)) / (steps[a] * steps[b])
            for a, b in itertools.combinations_with_replacement(steps, 2)
            if min(self.shape[a], self.shape[b]) > 1 + (a == b)
        }

    def __repr__(self) -> str:
        return repr(self._gradient).replace("Gradient", "Hessian", 1)


def _margins(first: int, second: int) -> tuple[int, int]:
    """A difference taken twice along one axis is centred."""
    return (1, 0) if first == second else (0, 1)
