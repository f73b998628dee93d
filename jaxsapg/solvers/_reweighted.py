"""Iteratively reweighted least squares, for heavy-tailed noise."""

from typing import Any, ClassVar

from jaxtyping import Array, Int, Scalar

from jaxsapg.models import Model
from jaxsapg.solvers._admm import ADMM
from jaxsapg.solvers._base import Solver


def _majoriser(model: Model, x: Array) -> Model:
    likelihood = model.likelihood.majorant(x)
    assert likelihood is not None
    return Model(likelihood, model.prior)


class Reweighted(Solver):
    """ADMM on the likelihood's majorant, which is renewed at each convergence check."""

    iterations_per_step: ClassVar[int] = ADMM.iterations_per_step

    def is_preconditioned(self, model: Model) -> bool:
        return True

    def init(self, model: Model, x: Array) -> tuple[Any, Array]:
        return ADMM().init(_majoriser(model, x), x), x

    def step(self, model: Model, state: Any, done: Int[Array, ""]) -> tuple[Any, Scalar]:
        gaussian = _majoriser(model, state[1])
        inner, residual = ADMM().step(gaussian, state[0], done)
        return (inner, ADMM().value(gaussian, inner)), residual

    def subgradient(self, model: Model, state: Any) -> Array | None:
        return ADMM().subgradient(_majoriser(model, state[1]), state[0])

    def for_derivative(self, model: Model, state: Any) -> Any:
        return ADMM().for_derivative(_majoriser(model, state[1]), state[0]), state[1]

    def value(self, model: Model, state: Any) -> Array:
        return state[1]
