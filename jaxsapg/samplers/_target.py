"""The smooth density that a Langevin sampler explores, in the basis that suits it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import total
from jaxsapg.likelihoods._base import Density
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors._constraints import Interval
from jaxsapg.priors._penalties import Term
from jaxsapg.samplers._pieces import Piece
from jaxsapg.samplers._smoothing import Smoothing


class Target(eqx.Module):
    """exp(−U), as a function of the coordinates in which the bound on ∇²U is diagonal.

    A chain that lives in those coordinates needs one FFT pair per step for a blur and a prior in
    pixels: one transform to show x to the prior, and one to bring its gradient back.
    """

    likelihood: Density
    terms: tuple[Term, ...]
    pieces: tuple[Piece, ...]
    curvature: Gram

    def __init__(self, model: Model, smoothing: Smoothing, *, walls: bool = True):
        self.terms = model._terms()
        smoothed = tuple(t for t in self.terms if walls or not isinstance(t.penalty, Interval))
        self.pieces = smoothing._pieces(smoothed, model)
        self.curvature = total(
            [model.likelihood.curvature(), *(p.curvature() for p in self.pieces)]
        )
        self.likelihood = model.likelihood._in_basis(self.curvature.basis)

    def prior_energy(self, coordinates: Array) -> Scalar:
        x = self.curvature.basis.synthesise(coordinates)
        return total([jnp.zeros(()), *(piece.energy(x) for piece in self.pieces)])

    def energy(self, coordinates: Array) -> Scalar:
        return self.likelihood._sampled_energy(coordinates) + self.prior_energy(coordinates)

    def exact_energy(self, coordinates: Array) -> Scalar:
        """Without any smoothing."""
        x = self.curvature.basis.synthesise(coordinates)
        return total([self.likelihood.energy(coordinates), *(t.value(x) for t in self.terms)])

    def inside(self, x: Array) -> Array:
        """x mirrored into any bounds that it oversteps."""
        for term in self.terms:
            if isinstance(term.penalty, Interval):
                x = term.penalty.reflected(x)
        return x

    def grad(self, coordinates: Array) -> Array:
        basis, gradient = self.curvature.basis, self.likelihood.grad(coordinates)
        if not self.pieces:
            return gradient
        x = basis.synthesise(coordinates)
        return gradient + basis.analyse(total(piece.grad(x) for piece in self.pieces))
