"""Circular convolution."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxsapg._core.arrays import Shape, abs2, as_axes, as_shape
from jaxsapg._core.checks import check_finite
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.operators._algebra import compose
from jaxsapg.operators._base import DiagonalForm, Operator
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._isometries import Synthesis
from jaxsapg.psf import Parametric


class Convolution(Operator):
    """Periodic convolution with a kernel: a blur.

    (Ax)[i] = Σⱼ kernel[j] · x[i − j + n // 2], with indices wrapping around the grid. This is
    `scipy.ndimage.convolve(x, kernel, mode="wrap")`. The kernel is used as given, not normalised.
    For a scene that does not wrap, enlarge the grid and put a `Mask` after the blur.

    Args:
        kernel: Any size, centred at index `n // 2` along each axis; an `Unknown` with such a
            start; or a `psf.Parametric`.
        shape: The shape of x.
        axes: The axis of x that each axis of the kernel runs along. Default: all, in order.
    """

    kernel: Parameter
    shape: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(
        self,
        kernel: ArrayLike | Unknown | Parametric,
        shape: int | Iterable[int],
        *,
        axes: Iterable[int] | None = None,
    ):
        self.kernel = (
            kernel if isinstance(kernel, Parametric) else array_parameter("the kernel", kernel)
        )
        size = start_of(self.kernel).shape
        self.shape = as_shape(shape)
        self.axes = as_axes(axes, len(self.shape))
        if len(size) != len(self.axes):
            raise ValueError(
                f"the kernel has {len(size)} axes but must blur {len(self.axes)} "
                f"of shape {self.shape}; reshape it, or name the axes it runs along with `axes=`"
            )
        if not 1 <= len(self.axes) <= 3:
            raise ValueError(f"convolution runs along 1 to 3 axes, not {len(self.axes)}")
        if 0 in size:
            raise ValueError(f"the kernel is empty (shape {size})")
        if not isinstance(self.kernel, Parametric):
            check_finite("the kernel", start_of(self.kernel))

    def __call__(self, x: Array) -> Array:
        return self._basis.synthesise(self._transfer() * self._basis.analyse(x))

    def adjoint(self, y: Array) -> Array:
        return self._basis.synthesise(jnp.conj(self._transfer()) * self._basis.analyse(y))

    def gram(self) -> Gram:
        return Gram(abs2(self._transfer()), self._basis)

    def diagonal_form(self) -> DiagonalForm:
        return self._transfer(), self._basis

    @property
    def _basis(self) -> Fourier:
        return Fourier(self.shape, self.axes)

    def _taps(self) -> Float[Array, "..."]:
        return self.kernel.kernel() if isinstance(self.kernel, Parametric) else self.kernel

    def _transfer(self) -> Complex[Array, "..."]:
        # Recomputed from the kernel, so that the two cannot disagree; XLA lifts it out of loops.
        sizes = [self.shape[axis] for axis in self.axes]
        index = [
            (np.arange(n) - n // 2) % size for n, size in zip(self.kernel.shape, sizes, strict=True)
        ]
        centred = jnp.zeros(sizes).at[np.ix_(*index)].add(self._taps())
        padded = centred.reshape(sizes + [1] * (len(self.shape) - len(sizes)))
        return self._basis.transform(jnp.moveaxis(padded, range(len(sizes)), self.axes))

    @property
    def output_shape(self) -> Shape:
        return self.shape

    def rough_inverse(self, y: Array) -> Array:
        gain, size = jnp.sum(self._taps()), jnp.sum(jnp.abs(self._taps()))
        return y / jnp.where(jnp.abs(gain) > 0.1 * size, gain, size)

    def pull_back(self, outer: Gram) -> Gram:
        if outer.is_diagonal_in(self._basis):
            return self.gram().scaled(outer.values, exact=outer.exact)
        return super().pull_back(outer)

    def in_basis(self, basis: Basis) -> Operator:
        if self._basis.same_as(basis):
            return compose(Synthesis(basis, self.shape), _OnSpectrum(self._transfer(), self._basis))
        return super().in_basis(basis)


class _OnSpectrum(Operator):
    """A convolution from Fourier coordinates to Fourier coordinates."""

    transfer: Complex[Array, "..."]
    basis: Fourier

    @property
    def shape(self) -> Shape:
        return self.basis.spectrum_shape

    def __call__(self, x: Array) -> Array:
        return self.transfer * x

    def adjoint(self, y: Array) -> Array:
        return jnp.conj(self.transfer) * y

    @property
    def output_shape(self) -> Shape:
        return self.shape
