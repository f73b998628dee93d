"""What samplers and solvers ask of a likelihood."""

import abc
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, squared_norm
from jaxsapg._core.random import normal
from jaxsapg.operators import Basis, Gram

_POWER_ITERATIONS = 6
# The Hessian is seen at one point only, and through a short power iteration.
_MARGIN = 2.0


class Likelihood(eqx.Module):
    """The density of the data given the signal: p(y | x) = exp(−energy(x) − log_normaliser).

    A subclass needs `shape`, which is that of x, and `energy`. For noise on a linear measurement,
    subclass `Observation`.
    """

    if TYPE_CHECKING:  # type checkers would take an abstract field for the first argument

        @property
        def shape(self) -> Shape: ...
    else:
        shape: eqx.AbstractVar[Shape]

    is_smooth: ClassVar[bool] = True
    """False if `smoothed_energy` differs from `energy`."""

    @property
    def is_non_negative(self) -> bool:
        """Whether x must not be negative."""
        return False

    @abc.abstractmethod
    def energy(self, x: Array) -> Scalar:
        """f(x): the part of −log p(y | x) that depends on x."""

    def smoothed_energy(self, x: Array) -> Scalar:
        """A stand-in for f with a Lipschitz gradient, for Langevin samplers. Default: f."""
        return self.energy(x)

    def grad(self, x: Array) -> Array:
        """The gradient of `smoothed_energy`."""
        return jax.grad(self.smoothed_energy)(x)

    def curvature(self) -> Gram:
        """An upper bound on its Hessian, which sets every step size.

        Default: a guess, twice the Hessian's largest eigenvalue at `initial_position`.
        """
        _, hessian_times = jax.linearize(self.grad, self.initial_position())
        vector = normal(jax.random.key(0), self.shape)
        for _ in range(_POWER_ITERATIONS):
            vector = hessian_times(vector * jax.lax.rsqrt(squared_norm(vector)))
        return Gram(_MARGIN * jnp.sqrt(squared_norm(vector)), exact=False)

    def data_curvature(self) -> Gram:
        """The curvature from which a smoothing of the prior takes its scale. Default: the same."""
        return self.curvature()

    def log_normaliser(self) -> Scalar:
        """The part of −log p(y | x) that does not depend on x. Unknown noise levels need it."""
        return jnp.zeros(())

    def initial_position(self) -> Array:
        """A signal that roughly explains the data. Default: zeros."""
        return jnp.zeros(self.shape)

    def with_starts(self) -> Self:
        """A copy in which each `Unknown` that had no start has one, chosen from the data."""
        return self

    def majorant(self, x: Array) -> "Likelihood | None":
        """If f is not convex, a convex likelihood that, but for a constant, lies above it and
        touches it at x. `solve_map` then minimises one after another.
        """
        return None

    def in_basis(self, basis: Basis) -> "Likelihood":
        """The energies and `grad` as functions of the coordinates of x.

        Override it where that saves a transform.
        """
        return _Transformed(self, basis)


class _Transformed(Likelihood):
    likelihood: Likelihood
    basis: Basis

    @property
    def shape(self) -> Shape:
        return self.likelihood.shape

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.energy(self.basis.synthesise(x))

    def smoothed_energy(self, x: Array) -> Scalar:
        return self.likelihood.smoothed_energy(self.basis.synthesise(x))

    def grad(self, x: Array) -> Array:
        return self.basis.analyse(self.likelihood.grad(self.basis.synthesise(x)))
