"""What the tomographic projectors share."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import Shape, along, as_shape, concrete, inner, reciprocal, squared_norm
from jaxsapg._core.checks import check_count, check_finite, check_positive
from jaxsapg._core.host import on_host
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, start_of, with_defaults
from jaxsapg.operators._base import Operator
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._gram import Gram
from jaxsapg.operators._probed import raised_to_bound


class Projection(Operator):
    """Line integrals of each slice x[..., rows, columns], with shape (..., detectors, views)."""

    shape: Shape = eqx.field(static=True)
    angles: tuple[float, ...] = eqx.field(static=True)
    detectors: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    centre: Parameter

    def __init__(
        self,
        shape: Iterable[int],
        angles: ArrayLike,
        detectors: int | None,
        spacing: float,
        centre: float | Unknown | None,
        span: float,
    ):
        self.shape, known = as_shape(shape), concrete(angles)
        if known is None or known.ndim != 1 or not known.size:
            raise ValueError("angles must be a constant list of degrees, made outside `jit`")
        check_finite("angles", known)
        check_positive("spacing", spacing)
        detectors = math.ceil(span / spacing) if detectors is None else detectors
        check_count("detectors", detectors)
        self.angles, self.detectors = tuple(map(float, known)), int(detectors)
        self.spacing = float(spacing)
        if isinstance(centre, Unknown):
            self.centre = with_defaults(replace(centre, scale="linear"), initial=detectors // 2)
        else:
            self.centre = float(detectors // 2 if centre is None else centre)
        check_finite("centre", start_of(self.centre))

    @property
    def output_shape(self) -> Shape:
        return (*self.shape[:-2], self.detectors, len(self.angles))

    def __call__(self, x: Array) -> Array:
        return jnp.vectorize(lambda one: self._project(one), signature="(r,c)->(d,v)")(x)

    @abc.abstractmethod
    def _project(self, x: Float[Array, "rows columns"]) -> Float[Array, "detectors views"]: ...

    @property
    def _offsets(self) -> Float[Any, " detectors"]:
        """In NumPy, unless the centre is traced."""
        return (np.arange(self.detectors) - on_host(self.centre)) * self.spacing

    def gram(self) -> Gram:
        """The inverse of the ramp filter, level from where the views no longer overlap."""
        if isinstance(self.centre, float):
            return raised_to_bound(self._inverse_ramp(), self)
        # The bound hardly depends on the centre, and measuring it at each step would take longer
        # than all the rest.
        factor = _bound_factor(replace(self, centre=self.detectors / 2))
        return self._inverse_ramp().scaled(factor, exact=False)

    def _inverse_ramp(self) -> Gram:
        basis, side = Fourier(self.shape, (-2, -1)), max(self.shape[-2:])
        radius = np.hypot(*map(basis.frequencies, basis.axes))
        ramp = np.minimum(np.maximum(radius, 0.5 / side), max(len(self.angles) / np.pi, 0.5) / side)
        return Gram(1 / ramp, basis)

    def rough_inverse(self, y: Array) -> Array:
        """Filtered back projection under a Hann window, scaled to fit the data."""
        length = 2 * self.detectors
        lags = np.fft.fftfreq(length, 1 / length)
        # From its taps, since a ramp that is sampled in frequency loses the mean level.
        taps = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(np.abs(lags), 1)) ** 2)
        ramp = np.fft.rfft(taps).real * np.cos(np.pi * np.fft.rfftfreq(length)) ** 2
        spectra = jnp.fft.rfft(y, length, -2)
        spectra *= along(y.ndim - 2, y.ndim, jnp.asarray(ramp, float))
        x = self.adjoint(
            jax.lax.slice_in_dim(jnp.fft.irfft(spectra, length, -2), 0, length // 2, axis=-2)
        )
        image = self(x)
        return x * inner(image, y) * reciprocal(squared_norm(image))


@functools.lru_cache(maxsize=16)
def _bound_factor(projection: Projection) -> float:
    def factor() -> Array:
        return projection.gram().largest / projection._inverse_ramp().largest  # noqa: SLF001

    # A thread of its own is outside any trace.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: float(jax.jit(factor)())).result()


def slice_shape(shape: Iterable[int]) -> Shape:
    if len(given := as_shape(shape)) < 2:
        raise ValueError(f"x must be a picture or a stack of them, not of shape {given}")
    return given[-2:]
