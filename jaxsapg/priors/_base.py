"""What samplers and solvers ask of a prior, and sums of priors."""

import abc
import re
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float, as_shape, total
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, at_starts, is_unknown, require_known, with_defaults
from jaxsapg.priors._penalties import Term
from jaxsapg.priors._prox import proximal_point


class Prior(eqx.Module):
    """A density of the signal: p(x) = exp(−energy(x) − log_normaliser). `a + b` is their `Sum`."""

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
        return proximal_point(self._terms(signal.shape), signal, as_float(step), iterations)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        """log Z for signals of this shape, up to a constant; None if it has no closed form."""
        return None

    def __add__(self, other: "Prior") -> "Sum":
        parts: dict[str, Prior] = {}
        for name, part in (*self._named_parts(), *other._named_parts()):
            parts[name if name not in parts else f"{name}_{len(parts) + 1}"] = part
        return Sum(**parts)

    @abc.abstractmethod
    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        """The energy as a sum of simple functions of linear maps of x."""

    def _with_starts(self, x: Array) -> Self:
        """A copy whose unknown parameters have starting values, chosen to suit the signal x."""
        return self

    def _named_parts(self) -> tuple[tuple[str, "Prior"], ...]:
        return ((re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower(), self),)

    @property
    def _is_cone(self) -> bool:
        """Whether this is a constraint that scaling x leaves unchanged."""
        return False


class Sum(Prior):
    """The product of priors, whose energies add: `Sum(edges=TotalVariation(), sparse=L1())`.

    The names tell equally named unknowns apart: `"edges.theta"`. With `+` they are the classes'
    names, as in `"total_variation.theta"`. A sum has no closed-form log Z, unless it is one prior
    and `NonNegative`; see `estimation.PriorChain` and `estimation.PseudoLikelihood`.
    """

    parts: dict[str, Prior]

    def __init__(self, **parts: Prior):
        if strangers := [name for name, part in parts.items() if not isinstance(part, Prior)]:
            raise TypeError(f"the parts of a Sum must be priors, which {strangers} are not")
        self.parts = parts

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        others = [part for part in self.parts.values() if not part._is_cone]
        if len(others) > 1:
            return None
        return others[0].log_normaliser(shape) if others else jnp.zeros(())

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return tuple(term for _, part in self._named_parts() for term in part._terms(shape))

    def _with_starts(self, x: Array) -> Self:
        return replace(
            self, parts={name: part._with_starts(x) for name, part in self.parts.items()}
        )

    def _named_parts(self) -> tuple[tuple[str, Prior], ...]:
        return tuple(sorted(self.parts.items()))


class Homogeneous(Prior):
    """θ·g(x) with g(tx) = tᵅ·g(x), for which log Z = −(d/α)·log θ + constant.

    Here d counts the directions along which g grows. A vector θ weights each part of g.
    """

    theta: Parameter

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        require_known(self)
        return -jnp.sum(self._mean_energy(as_shape(shape)) * jnp.log(self.theta))

    def _mean_energy(self, shape: Shape) -> Real:
        """d/α: the prior mean of θ·g(x)."""
        (term,) = self._terms(shape)
        return term.operator._rank()

    def _with_starts(self, x: Array) -> Self:
        if not is_unknown(self.theta):
            return self
        unit = at_starts(replace(self, theta=jnp.ones(())))
        count = as_float(unit._mean_energy(x.shape))

        def energy(theta: Array) -> Scalar:
            (term,) = replace(unit, theta=theta)._terms(x.shape)
            return term.penalty.monitored(term.operator(x))

        size = jax.grad(energy)(jnp.ones_like(count))
        start = jnp.where(size > 0, count / size, 1)
        theta = with_defaults(self.theta, initial=start, _information=count)
        return replace(
            self, theta=replace(theta, initial=jnp.broadcast_to(theta.initial, count.shape))
        )
