"""Missing pixels."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxsapg._core.arrays import Shape, along, total
from jaxsapg.operators._base import DiagonalForm, Operator
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._isometries import Identity


class Mask(Operator):
    """Missing data, as in inpainting: Ax = x where `observed` is True, and 0 elsewhere.

    As the last step of a likelihood's operator it marks data as missing: the values of y at the
    other pixels are ignored, and may be NaN.
    """

    observed: Bool[Array, "..."]
    shape: Shape = eqx.field(static=True)

    def __init__(self, observed: ArrayLike):
        self.observed = jnp.asarray(observed).astype(bool)
        self.shape = self.observed.shape

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.observed, x, 0)

    def adjoint(self, y: Array) -> Array:
        return self(y)

    def gram(self) -> Gram:
        return Gram(self.observed)

    def diagonal_form(self) -> DiagonalForm:
        return self.observed.astype(float), Basis()

    def matrix_rank(self) -> Array:
        return jnp.sum(self.observed)

    def rough_inverse(self, y: Array) -> Array:
        """Fill each gap with a mean of the observed pixels, weighted by distance⁻⁴.

        Complex values, such as those of k-space, are unlike their neighbours, so their gaps are 0.
        """
        if jnp.iscomplexobj(y):
            return self(y)
        ndim = len(self.shape)
        basis = Fourier(self.shape, tuple(range(ndim)[-3:]))
        squared_distance = total(
            jnp.asarray(along(axis, ndim, np.fft.fftfreq(n, 1 / n) ** 2), float)
            for axis, n in enumerate(self.shape)
            if axis in basis.axes
        )
        transfer = basis.transform((1 + squared_distance) ** -2)
        mean = jnp.sum(self(y)) / jnp.maximum(self.matrix_rank(), 1)
        weighted, weight = (
            basis.synthesise(transfer * basis.analyse(field))
            for field in (self(y - mean), self.observed.astype(float))
        )
        # Far from all data the weights drown in rounding error, and the fill fades to the mean.
        return jnp.where(self.observed, y, mean + weighted / (jnp.abs(weight) + 1e-5))

    def pull_back(self, outer: Gram) -> Gram:
        if outer.is_diagonal_in(Basis()):
            return self.gram().scaled(outer.values, exact=outer.exact)
        return super().pull_back(outer)

    def split_mask(self) -> tuple[Bool[Array, "..."], Operator]:
        return self.observed, Identity(self.shape)
