"""The split model, in which the prior acts on a latent copy of the signal."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, lifted, reciprocal, squared_norm
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, at_starts, scalar_parameter, with_defaults
from jaxsapg.likelihoods._base import Likelihood
from jaxsapg.likelihoods._correlated import CorrelatedGaussian
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.operators import Basis, Gram


class Relaxed(Likelihood):
    """f(x) + ‖x − z‖²/2ρ² for a quadratic f, as a function of the coordinates in `basis`."""

    original: Likelihood
    hessian: Gram
    rho2: Scalar
    basis: Basis
    shape: Shape = eqx.field(static=True)

    def pixel_variances(self) -> Array:
        """Of x given z and y."""
        return self._diagonal(self._variances)

    def mean(self, z: Array) -> Array:
        return z - self._times(self._variances, self.original.grad(z))

    def spread(self, key: PRNGKeyArray) -> Array:
        """A draw of x − E[x | z, y]."""
        noise = self.basis.white_noise(key, self.shape)
        return self._times(lambda values: jnp.sqrt(self._variances(values)), noise)

    def log_volume(self) -> Scalar:
        each = self._diagonal(lambda values: jnp.log1p(self.rho2 * values))
        return jnp.mean(each) * math.prod(self.shape) / 2

    def joint_energy(self, x: Array, z: Array) -> Scalar:
        return self.original.energy(x) + squared_norm(x - z) * reciprocal(2 * self.rho2)

    def energy(self, z: Array) -> Scalar:
        # In terms of the gradient: x − z is too small to be taken as a difference in float32.
        shift = jax.lax.stop_gradient(self._times(self._variances, self.original.grad(z)))
        return self.original.energy(z - shift) + squared_norm(shift) * reciprocal(2 * self.rho2)

    def grad(self, z: Array) -> Array:
        return self._times(lambda values: 1 / (1 + self.rho2 * values), self.original.grad(z))

    def _variances(self, values: Array) -> Array:
        return self.rho2 / (1 + self.rho2 * values)

    def _diagonal(self, function: Callable[[Array], Array]) -> Array:
        return self.hessian.basis.diagonal(function(lifted(self.hessian.values, len(self.shape))))

    def _times(self, function: Callable[[Array], Array], coordinates: Array) -> Array:
        if self.hessian.is_diagonal_in(self.basis):
            return self.hessian.apply(function, coordinates)
        return self.basis.analyse(self.hessian.times(self.basis.synthesise(coordinates), function))


class Split(Likelihood):
    """The likelihood of z in the split model x = z + ρ·noise, with x integrated out.

    For y = Ax + σ·noise it is N(y; Az, σ²I + ρ²AAᵀ). On `Model(Split(likelihood), prior)`, `myula`
    and `skrock` are the latent-space samplers of Pereyra, Vargas-Mieles and Zygalakis (2023), and
    `sample` reports the Rao-Blackwellised mean and standard deviation of x.

    Args:
        likelihood: Gaussian, with a periodic blur, a mask, Fourier sampling or a tall matrix.
        rho2: ρ², in the squared units of x. Default: unknown. The data say little about it.
    """

    likelihood: Likelihood
    rho2: Parameter

    def __init__(self, likelihood: Likelihood, rho2: ArrayLike | Unknown | None = None):
        if not isinstance(likelihood, Gaussian | CorrelatedGaussian):
            raise TypeError(f"Split needs a Gaussian likelihood, not {type(likelihood).__name__}")
        self.likelihood, self.rho2 = likelihood, scalar_parameter("rho2", rho2)

    @property
    def shape(self) -> Shape:
        return self.likelihood.shape

    @property
    def is_complex(self) -> bool:
        return self.likelihood.is_complex

    def energy(self, x: Array) -> Scalar:
        return self.in_basis(Basis()).energy(x)

    def grad(self, x: Array) -> Array:
        return self.in_basis(Basis()).grad(x)

    def curvature(self) -> Gram:
        hessian = self.data_curvature()
        return Gram(hessian.values / (1 + self.rho2 * hessian.values), hessian.basis)

    def log_normaliser(self) -> Scalar:
        return self.likelihood.log_normaliser() + self.in_basis(Basis()).log_volume()

    def data_curvature(self) -> Gram:
        hessian = self.likelihood.curvature()
        if not hessian.exact or type(hessian) is not Gram:
            raise ValueError(
                "Split needs an operator whose AᵀA is diagonal in a known basis, such as a "
                "periodic blur or a mask, but not both; use samplers.preconditioned() instead"
            )
        return hessian

    def in_basis(self, basis: Basis) -> Relaxed:
        hessian = self.data_curvature()
        return Relaxed(self.likelihood.in_basis(basis), hessian, self.rho2, basis, self.shape)

    def initial_position(self) -> Array:
        return self.likelihood.initial_position()

    def with_starts(self) -> Self:
        likelihood = self.likelihood.with_starts()
        start = 1 / at_starts(likelihood).curvature().largest
        rho2 = with_defaults(self.rho2, initial=start, information=math.prod(self.shape) / 2)
        return replace(self, likelihood=likelihood, rho2=rho2)
