"""Smooth stand-ins for the terms of a prior."""

import abc

import equinox as eqx
import jax
from jaxtyping import Array, Scalar

from jaxsapg.operators import Gram
from jaxsapg.priors._infimal import InfimalConvolution
from jaxsapg.priors._penalties import Term
from jaxsapg.priors._prox import primal_dual, proximal_point


class Piece(eqx.Module):
    term: Term

    @abc.abstractmethod
    def energy(self, x: Array) -> Scalar:
        """The energy whose derivative in the parameters enters the score."""

    @abc.abstractmethod
    def grad(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def curvature(self) -> Gram: ...


class Exact(Piece):
    """A term that is smooth already."""

    def energy(self, x: Array) -> Scalar:
        return self.term.penalty.monitored(self.term.operator(x))

    def grad(self, x: Array) -> Array:
        return self.term.grad(x)

    def curvature(self) -> Gram:
        return self.term.curvature()


class Rounded(Piece):
    """The Moreau envelope of φ, taken after the linear map, where it has a closed form."""

    bend: Array

    def energy(self, x: Array) -> Scalar:
        return self.term.penalty.envelope(self.term.operator(x), self.bend)

    def grad(self, x: Array) -> Array:
        operator = self.term.operator
        return operator.adjoint(self.term.penalty.envelope_grad(operator(x), self.bend))

    def curvature(self) -> Gram:
        return self.term.operator._pull_back(Gram(self.bend, exact=False))


class Proximal(Piece):
    """The Moreau envelope taken in x. The score uses the energy without it, as published."""

    width: Scalar
    iterations: int = eqx.field(static=True)

    def energy(self, x: Array) -> Scalar:
        penalty, operator = self.term.penalty, self.term.operator
        if not isinstance(penalty, InfimalConvolution):
            return penalty.monitored(operator(x))
        # This energy is itself a minimum, so it is read off the proximal map's own solution.
        term, width = jax.lax.stop_gradient((self.term, self.width))
        nearest, (dual,) = primal_dual((term,), x, width, self.iterations)
        return penalty.value_with(operator(nearest), dual.hidden)

    def grad(self, x: Array) -> Array:
        return (x - proximal_point((self.term,), x, self.width, self.iterations)) / self.width

    def curvature(self) -> Gram:
        return Gram(1 / self.width, exact=False)
