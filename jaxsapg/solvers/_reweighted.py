"""Iteratively reweighted least squares, for heavy-tailed noise."""

from typing import Any

from jaxtyping import Array, Int, Scalar

from jaxsapg.likelihoods._scale_mixtures import ScaleMixture
from jaxsapg.models import Model
from jaxsapg.solvers._admm import ADMM
from jaxsapg.solvers._base import Solver


def _majoriser(model: Model, x: Array) -> Model:
    """The Gaussian model that touches this one at x and lies above it: one E-step of EM."""
    noise = model.likelihood
    assert isinstance(noise, ScaleMixture)
    precision = noise._mean_precision(noise.operator(x) - noise.y)
    return Model(noise._given_precision(precision), model.prior)


class Reweighted(Solver):
    """ADMM on a Gaussian model whose weights are renewed at each convergence check."""

    def _init(self, model: Model, x: Array) -> tuple[Any, Array]:
        return ADMM()._init(_majoriser(model, x), x), x

    def _advance(self, model: Model, state: Any, steps: Int[Array, ""]) -> tuple[Any, Scalar]:
        gaussian = _majoriser(model, state[1])
        inner, residual = ADMM()._advance(gaussian, state[0], steps)
        return (inner, ADMM()._value(gaussian, inner)), residual

    def _value(self, model: Model, state: Any) -> Array:
        return state[1]
