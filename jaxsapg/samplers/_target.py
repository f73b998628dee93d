"""The smooth density that a Langevin sampler explores, in the basis that suits it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._arrays import total
from jaxsapg._model import Model
from jaxsapg.likelihoods import Likelihood
from jaxsapg.operators import Gram
from jaxsapg.samplers._smoothing import Piece, Smoothing


class Target(eqx.Module):
    """exp(−U), as a function of the coordinates in which the bound on ∇²U is diagonal.

    A chain that lives in those coordinates needs one FFT pair per step for a blur and a prior in
    pixels: one transform to show x to the prior, and one to bring its gradient back.
    """

    likelihood: Likelihood
    pieces: tuple[Piece, ...]
    curvature: Gram

    def __init__(self, model: Model, smoothing: Smoothing):
        self.pieces = smoothing._pieces(model)
        self.curvature = total(part.curvature() for part in (model.likelihood, *self.pieces))
        self.likelihood = model.likelihood._in_basis(self.curvature.basis)

    def prior_energy(self, coordinates: Array) -> Scalar:
        x = self.curvature.basis.synthesise(coordinates)
        return total([jnp.zeros(()), *(piece.energy(x) for piece in self.pieces)])

    def energy(self, coordinates: Array) -> Scalar:
        return self.likelihood.energy(coordinates) + self.prior_energy(coordinates)

    def grad(self, coordinates: Array) -> Array:
        basis, gradient = self.curvature.basis, self.likelihood.grad(coordinates)
        if not self.pieces:
            return gradient
        x = basis.synthesise(coordinates)
        return gradient + basis.analyse(total(piece.grad(x) for piece in self.pieces))
