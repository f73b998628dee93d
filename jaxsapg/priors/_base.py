"""What samplers and solvers ask of a prior."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._arrays import Shape, as_float, as_shape, total
from jaxsapg._unknown import Parameter, fill, find_unknowns, replace, require_known, with_defaults
from jaxsapg.priors._penalties import Term
from jaxsapg.priors._prox import dual_ascent


class Prior(eqx.Module):
    """A density of the signal: p(x) = exp(−energy(x) − log_normaliser)."""

    def energy(self, x: ArrayLike) -> Scalar:
        """θ·g(x), without units."""
        require_known(self)
        signal = as_float(x)
        return total([jnp.zeros(()), *(term.value(signal) for term in self._terms(signal.shape))])

    def prox(self, x: ArrayLike, step: ArrayLike = 1.0, *, iterations: int = 100) -> Array:
        """argminᵤ energy(u) + ‖u − x‖² / (2·step), with `step` in the squared units of x.

        It is exact where a closed form exists, and otherwise takes `iterations` dual steps.
        """
        require_known(self)
        signal = as_float(x)
        return dual_ascent(self._terms(signal.shape), signal, as_float(step), iterations)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        """log Z for signals of this shape, up to a constant; None if it has no closed form."""
        return None

    @abc.abstractmethod
    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        """The energy as a sum of simple functions of linear maps of x."""

    def _with_starts(self, x: Array) -> Self:
        """A copy whose unknown parameters have starting values, chosen to suit the signal x."""
        return self


class Homogeneous(Prior):
    """θ·g(x) with g(tx) = tᵅ·g(x), for which log Z = −(d/α)·log θ + constant.

    Here d counts the directions along which g grows.
    """

    theta: Parameter

    def log_normaliser(self, shape: Shape) -> Scalar:
        require_known(self)
        return -jnp.sum(self._mean_energy(as_shape(shape)) * jnp.log(self.theta))

    def _mean_energy(self, shape: Shape) -> ArrayLike:
        """d/α: the prior mean of θ·g(x)."""
        (term,) = self._terms(shape)
        return term.operator._rank()

    def _with_starts(self, x: Array) -> Self:
        unit = replace(self, theta=jnp.ones(()))
        unit = fill(unit, {name: u.initial for name, u in find_unknowns(unit).items()})
        count, size = unit._mean_energy(x.shape), unit.energy(x)
        start = jnp.where(size > 0, count / size, 1)
        return replace(self, theta=with_defaults(self.theta, initial=start, _information=count))
