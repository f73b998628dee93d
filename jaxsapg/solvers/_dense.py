"""ADMM for small problems, whose metric is the whole curvature as a matrix."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jaxsapg._core.arrays import held, inner, length, reciprocal, scaled, total
from jaxsapg._core.modules import recast
from jaxsapg._core.whitening import Factors, Whitening
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram
from jaxsapg.solvers._admm import ADMM, Problem, State
from jaxsapg.solvers._splitting import STEPS_PER_CHECK, STEPS_TO_GO


class _Metric(eqx.Module):
    """As much of a `Gram` as ADMM uses: the matrix, and its inverse."""

    whitening: Whitening
    sides: tuple[Factors, Factors]
    basis: Basis = Basis()

    def apply(self, function: Callable[[Array], Array], vector: Array) -> Array:
        if function is reciprocal:
            values = self.whitening.curvature(self.sides)
            return self.whitening.push(reciprocal(values) * self.whitening.pull(vector))
        pairs: list[Any] = [*self.sides[0], *self.sides[1]]
        return total(
            each.adjoint(jax.tree.map(weights.times, each(vector))) for each, weights in pairs
        )


class _Problem(Problem):
    whitening: Any

    def __init__(self, model: Model, whitening: Whitening | None):
        super().__init__(model, splits_data=False)
        self.whitening = whitening

    def sides(self, penalties: list[Scalar]) -> tuple[Factors, Factors]:
        smooth = [term.factors() for term in self.smooth]
        split = [
            (term.operator, Gram(rho)) for term, rho in zip(self.split, penalties, strict=True)
        ]
        return [*(self.model.likelihood.curvature_factors() or ()), *smooth], split

    def metric(self, penalties: list[Scalar]) -> Any:
        return _Metric(self.whitening, self.sides(penalties))

    def own_curvatures(self, x: Array) -> list[Scalar]:
        """Of each split term; if it gives no scale, that of a law as wide as x is large."""
        vague = reciprocal(length(x)) ** 2 * x.size
        stiffness = (term.penalty.stiffness() for term in self.split)
        return [vague if each is None else jnp.mean(each) for each in stiffness]

    def paired(self, penalties: list, duals: list, primals: list) -> list[tuple[Scalar, Scalar]]:
        """All penalties change by one factor, under which the factorisation stays exact."""
        dual = sum(travel / rho for travel, rho in zip(duals, penalties, strict=True))
        primal = sum(travel * rho for travel, rho in zip(primals, penalties, strict=True))
        return [(dual * rho, primal / rho) for rho in penalties]

    def least_penalties(self, x: Array) -> list[Scalar]:
        # A lone bound's first penalty is the data's greatest curvature: 10⁹ times too much, maybe.
        least = super().least_penalties(x)
        if any(term.penalty.stiffness() is not None for term in self.split):
            return least
        pairs = zip(least, self.own_curvatures(x), strict=True)
        return [jnp.where(own > 0, jnp.minimum(each, own), each) for each, own in pairs]


class DenseADMM(ADMM):
    whitening: Whitening

    def step(self, model: Model, state: State, done: Int[Array, ""]) -> tuple[State, Scalar]:
        state, residual = super().step(model, state, done)
        return state, jnp.maximum(residual, self._distance(*held((model, state))) / STEPS_TO_GO)

    def subgradient(self, model: Model, state: State) -> None:
        return None  # the residual includes the distance

    def _problem(self, model: Model) -> _Problem:
        return _Problem(model, self.whitening)

    def _distance(self, model: Model, state: State) -> Scalar:
        """√(rᵀH⁻¹r / d) for the subgradient r at the finished x, net of rounding error."""
        problem, x = self._problem(model), self.value(model, state)
        metric = problem.metric(problem.own_curvatures(x))
        # One more step of the multipliers makes them those of the finished x.
        duals = [
            term.penalty.dual_step(dual, term.operator(state.coordinates), rho)
            for term, dual, rho in zip(problem.split, state.duals, state.penalties, strict=True)
        ]
        slope = problem.gradient(metric, State(x, duals, state.penalties))
        precise = scaled(STEPS_PER_CHECK * jnp.finfo(x.dtype).eps, x)
        rounding = inner(precise, metric.apply(lambda values: values, precise))
        return jnp.sqrt(
            jnp.maximum(inner(slope, metric.apply(reciprocal, slope)) - rounding, 0) / x.size
        )


def densified(solver: ADMM, model: Model) -> DenseADMM:
    problem = _Problem(held(model), None)
    whitening = Whitening(problem.sides(problem.first_penalties()), model.shape)
    return recast(solver, DenseADMM, whitening=whitening)
