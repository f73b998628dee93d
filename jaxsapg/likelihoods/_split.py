"""The split model, in which the prior acts on a latent copy of the signal."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, squared_norm
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, at_starts, scalar_parameter, with_defaults
from jaxsapg.likelihoods._base import Density, Likelihood
from jaxsapg.likelihoods._correlated import CorrelatedGaussian
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.operators import Gram
from jaxsapg.operators._gram import Basis


class Relaxed(eqx.Module):
    """f(x) + ‖x − z‖²/2ρ² for a quadratic f, in coordinates where its Hessian is diagonal."""

    original: Density
    hessian: Array
    rho2: Scalar

    @property
    def variances(self) -> Array:
        """Of x given z and y."""
        return self.rho2 / (1 + self.rho2 * self.hessian)

    def mean(self, z: Array) -> Array:
        return z - self.variances * self.original.grad(z)

    def joint_energy(self, x: Array, z: Array) -> Scalar:
        return self.original.energy(x) + squared_norm(x - z) / (2 * self.rho2)

    def energy(self, z: Array) -> Scalar:
        # In terms of the gradient: x − z is too small to be taken as a difference in float32.
        shift = jax.lax.stop_gradient(self.variances * self.original.grad(z))
        return self.original.energy(z - shift) + squared_norm(shift) / (2 * self.rho2)

    def grad(self, z: Array) -> Array:
        return self.original.grad(z) / (1 + self.rho2 * self.hessian)

    def _sampled_energy(self, z: Array) -> Scalar:
        return self.energy(z)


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

    def energy(self, x: Array) -> Scalar:
        basis = self._data_curvature().basis
        return self._in_basis(basis).energy(basis.analyse(x))

    def grad(self, x: Array) -> Array:
        basis = self._data_curvature().basis
        return basis.synthesise(self._in_basis(basis).grad(basis.analyse(x)))

    def curvature(self) -> Gram:
        hessian = self._data_curvature()
        return Gram(hessian.values / (1 + self.rho2 * hessian.values), hessian.basis)

    def log_normaliser(self) -> Scalar:
        return self.likelihood.log_normaliser() + self._log_volume()

    def _log_volume(self) -> Scalar:
        hessian = self._data_curvature()
        each = hessian.basis.diagonal(jnp.log1p(self.rho2 * hessian.values))
        return jnp.mean(each) * math.prod(self.shape) / 2

    def _data_curvature(self) -> Gram:
        hessian = self.likelihood.curvature()
        if not hessian.exact or type(hessian) is not Gram:
            raise ValueError(
                "Split needs an operator whose AᵀA is diagonal in a known basis, such as a "
                "periodic blur or a mask, but not both; use samplers.preconditioned() instead"
            )
        return hessian

    def _in_basis(self, basis: Basis) -> Relaxed:
        hessian = self._data_curvature()
        assert hessian._diagonal_in(basis)
        return Relaxed(self.likelihood._in_basis(basis), hessian.values, self.rho2)

    def _signal_mean(self, z: Array, basis: Basis) -> Array:
        """E[x | z, y] in pixels, from the coordinates of z."""
        return basis.synthesise(self._in_basis(basis).mean(z))

    def _signal_noise(self, key: PRNGKeyArray, basis: Basis) -> Array:
        """The coordinates of a draw of x − E[x | z, y]."""
        return jnp.sqrt(self._in_basis(basis).variances) * basis.white_noise(key, self.shape)

    def _signal_variance(self) -> Array:
        basis = self._data_curvature().basis
        return basis.diagonal(self._in_basis(basis).variances)

    def _initial_position(self) -> Array:
        return self.likelihood._initial_position()

    def _with_starts(self) -> Self:
        likelihood = self.likelihood._with_starts()
        start = 1 / at_starts(likelihood).curvature().largest
        rho2 = with_defaults(self.rho2, initial=start, _information=math.prod(self.shape) / 2)
        return replace(self, likelihood=likelihood, rho2=rho2)
