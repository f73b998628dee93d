"""The smooth density that a Langevin sampler explores, in the basis that suits it."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import reciprocal, total
from jaxsapg._core.printing import Printed
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram
from jaxsapg.priors import Term
from jaxsapg.samplers._smoothing import Huber, Smoothing


class Target(Printed):
    """A model's gradient and preconditioner, for a sampler of your own.

    The smoothed posterior exp(−U), in the coordinates where the bound on ∇²U is diagonal.
    Gradient-based samplers build one at each step, which costs nothing once compiled. A chain that
    lives in those coordinates needs one FFT pair per step for a blur and a prior in pixels.

    Args:
        model: A model with no unknowns.
        smoothing: Default: `Huber(0.2, narrow=True)`.
        walls: Whether constraints become quadratic walls. If not, they are left out.

    Attributes:
        curvature: The bound on ∇²U. `curvature.apply(jax.lax.rsqrt, v)` preconditions.
    """

    curvature: Gram
    _likelihood: Likelihood
    _terms: tuple[Term, ...]
    _smoothed: tuple[Term, ...]
    # The smoothed terms again: those that can be taken in coordinates, and the others.
    _direct: tuple[Any, ...]
    _in_pixels: tuple[Term, ...]

    def __init__(self, model: Model, smoothing: Smoothing | None = None, *, walls: bool = True):
        self._terms = model.terms()
        kept = tuple(t for t in self._terms if walls or not t.penalty.is_constraint)
        self._smoothed = (smoothing or Huber(0.2, narrow=True)).smoothed(kept, model)
        self.curvature = total(
            [model.likelihood.curvature(), *(term.curvature() for term in self._smoothed)]
        )
        self._likelihood = model.likelihood.in_basis(self.curvature.basis)
        pairs = [(term, term.in_basis(self.basis)) for term in self._smoothed]
        self._direct = tuple(direct for _, direct in pairs if direct is not None)
        self._in_pixels = tuple(term for term, direct in pairs if direct is None)

    @property
    def basis(self) -> Basis:
        """That of the coordinates."""
        return self.curvature.basis

    def energy(self, coordinates: Array) -> Scalar:
        """U, to be differentiated in the model's parameters; for its gradient in x use `grad`.

        Under `MoreauYosida` the prior enters without its envelope, as published.
        """
        return self._likelihood.smoothed_energy(coordinates) + self.prior_energy(coordinates)

    def grad(self, coordinates: Array) -> Array:
        """∇U."""
        gradient = total(part.grad(coordinates) for part in (self._likelihood, *self._direct))
        if not self._in_pixels:
            return gradient
        x = self.basis.synthesise(coordinates)
        return gradient + self.basis.analyse(total(term.grad(x) for term in self._in_pixels))

    def prior_energy(self, coordinates: Array) -> Scalar:
        """The prior's part of `energy`."""
        x = self.basis.synthesise(coordinates)
        parts = (term.penalty.monitored(term.operator(x)) for term in self._in_pixels)
        return total([jnp.zeros(()), *parts, *(part.value(coordinates) for part in self._direct)])

    def prior_curvature(self) -> Gram:
        """The prior's part of `curvature`."""
        return total([Gram(0.0), *(term.curvature() for term in self._smoothed)])

    def exact_energy(self, coordinates: Array) -> Scalar:
        """Without any smoothing, for a Metropolis correction."""
        x = self.basis.synthesise(coordinates)
        return total([self._likelihood.energy(coordinates), *(t.value(x) for t in self._terms)])

    def inside(self, x: Array) -> Array:
        """x, in pixels, mirrored into any constraints that it oversteps."""
        for term in self._terms:
            if term.penalty.is_constraint:
                x = term.prox(2 * term.prox(x, jnp.ones(())) - x, jnp.ones(()))
        return x


def root_step(inverse_step: Gram, coordinates: Array) -> Array:
    """√(2h) times a vector, for the step h."""
    return inverse_step.apply(lambda values: jnp.sqrt(2 * reciprocal(values)), coordinates)
