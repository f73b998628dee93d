"""The prior alone, as a model that any sampler takes."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, held
from jaxsapg._core.modules import build
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram


class _NoData(Likelihood):
    """Turns a posterior into its prior, which is still smoothed as it was with the data."""

    original: Likelihood

    @property
    def shape(self) -> Shape:
        return self.original.shape

    @property
    def is_non_negative(self) -> bool:
        return self.original.is_non_negative

    @property
    def is_complex(self) -> bool:
        return self.original.is_complex

    def energy(self, x: Array) -> Scalar:
        return jnp.zeros(())

    def grad(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def curvature(self) -> Gram:
        return Gram(0.0)

    def curvature_factors(self) -> list:
        return []

    def data_curvature(self) -> Gram:
        return self.original.data_curvature()

    def in_basis(self, basis: Basis) -> Self:
        return self


def without_data(model: Model) -> Model:
    return build(Model, likelihood=_NoData(held(model.likelihood)), prior=model.prior)
