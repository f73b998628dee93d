"""Parallel magnetic resonance imaging on a Cartesian grid."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Complex

from jaxsapg._core.arrays import Shape, abs2, as_number, is_complex_type, lifted, reciprocal
from jaxsapg._core.checks import check_broadcasts, check_finite
from jaxsapg._core.modules import replace
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Gram

# A start does not amplify where the coils together have less than this share of their peak power.
_FAINT = 1e-2


class MultiCoil(Operator):
    """Parallel MRI on a Cartesian grid.

    (Ax)[c] = `fftn(sensitivities[c] * x, norm="ortho")` where `observed`, and 0 elsewhere.
    Frequency 0 is at index 0. For centred k-space, apply `ifftshift` to it, to its mask and to the
    sensitivities, and `fftshift` to the result.

    Args:
        sensitivities: With shape (coils, ...), for an x with 1 to 3 axes.
        observed: The sampled frequencies, broadcastable to the output. Default: all.
        dtype: `float` for a real x, whose phase is then part of the sensitivities.
    """

    sensitivities: Complex[Array, "coils ..."]
    observed: Bool[Array, "..."] | None
    is_complex: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        sensitivities: ArrayLike,
        observed: ArrayLike | None = None,
        *,
        dtype: DTypeLike = complex,
    ):
        self.sensitivities = as_number(sensitivities).astype(complex)
        self.observed = None if observed is None else jnp.asarray(observed).astype(bool)
        self.is_complex = is_complex_type(dtype)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(
                f"the sensitivities need an axis of coils and then 1 to 3 of space, not shape "
                f"{self.output_shape}"
            )
        check_finite("sensitivities", self.sensitivities, "Set them to 0 outside the object.")
        cure = "The coils come first in the sensitivities"
        check_broadcasts("observed", self.observed, self.output_shape, cure)

    @property
    def shape(self) -> Shape:
        return self.sensitivities.shape[1:]

    @property
    def output_shape(self) -> Shape:
        return self.sensitivities.shape

    def __call__(self, x: Array) -> Array:
        spectra = jnp.fft.fftn(self.sensitivities * x[None], axes=self._axes, norm="ortho")
        return self._sampled(spectra)

    def adjoint(self, y: Array) -> Array:
        images = jnp.fft.ifftn(self._sampled(y), axes=self._axes, norm="ortho")
        x = jnp.sum(jnp.conj(self.sensitivities) * images, 0)
        return x if self.is_complex else x.real

    def gram(self) -> Gram:
        return Gram(jnp.sum(abs2(self.sensitivities), 0), exact=self.observed is None)

    def rough_inverse(self, y: Array) -> Array:
        power = self.gram()
        return self.adjoint(y) * reciprocal(jnp.maximum(power.values, _FAINT * power.largest))

    def split_mask(self) -> tuple[Bool[Array, "..."] | None, Operator]:
        if self.observed is None:
            return None, self
        return jnp.broadcast_to(self.observed, self.output_shape), replace(self, observed=None)

    @property
    def _axes(self) -> Shape:
        return tuple(range(1, self.sensitivities.ndim))

    def _sampled(self, spectra: Array) -> Array:
        if self.observed is None:
            return spectra
        return jnp.where(lifted(self.observed, spectra.ndim), spectra, 0)
