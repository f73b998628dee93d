"""ADMM, written as a primal-dual iteration in a metric."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, Scalar

from jaxsapg._core.arrays import Real, add_scaled, as_float, inner, reciprocal, squared_norm, total
from jaxsapg._core.checks import check_positive
from jaxsapg.likelihoods import Likelihood, Observation, Sum
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram, Identity
from jaxsapg.priors import Penalty, Term
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._splitting import STEPS_PER_CHECK, residual, sorted_terms

# An array, or a tuple of fields.
Field = Any

_RELAXATION = 1.8
# The penalties adapt for this many steps. Convergence is guaranteed once they stay put.
_ADAPTATION_STEPS = 300
# Under a misfit the travels answer to a penalty so late that it swings. Its pace halves by then.
_PACE_STEPS = 50
# A small penalty lengthens the moves of x, which asks for a smaller one still. This ends that.
_LEAST_SHARE = 0.01
_MOST_SHARE = 10.0
# Under a gross misfit a run would otherwise end while x is still on its way.
_MOST_LOOSENING = 10.0


class _DataPenalty(Penalty):
    """The likelihood as a function of the prediction Ax."""

    likelihood: Observation

    def value(self, u: Field) -> Scalar:
        return jnp.sum(self.likelihood.masked(self.likelihood.loss(u)))

    def prox(self, u: Field, step: Real) -> Field:
        return u + self.likelihood.masked(self.likelihood.loss_prox(u, step) - u)


class State(NamedTuple):
    coordinates: Array
    duals: list[Any]
    penalties: list[Scalar]


def _data_sets(likelihood: Likelihood) -> list[Likelihood]:
    if isinstance(likelihood, Sum):
        return [inner for part in likelihood.parts.values() for inner in _data_sets(part)]
    return [likelihood]


def _is_split_off(likelihood: Likelihood) -> bool:
    if not isinstance(likelihood, Observation) or likelihood.loss_prox(likelihood.y, 1.0) is None:
        return False
    curvature = likelihood.curvature()
    # Weights that vary from pixel to pixel would keep the metric out of Fourier space.
    return not curvature.exact or (not curvature.is_scalar and curvature.is_diagonal_in(Basis()))


class Problem(eqx.Module):
    """The objective sorted into parts used through their gradient and parts split off."""

    model: Model
    smooth: tuple[Term, ...]
    split: tuple[Term, ...]
    smooth_data: tuple[Likelihood, ...]
    split_data: tuple[Any, ...]

    def __init__(self, model: Model, *, splits_data: bool = True):
        self.model = model
        self.smooth, self.split = sorted_terms(model)
        marked = [
            (part, splits_data and _is_split_off(part)) for part in _data_sets(model.likelihood)
        ]
        self.smooth_data = tuple(part for part, is_split in marked if not is_split)
        self.split_data = tuple(part for part, is_split in marked if is_split)

    @property
    def all_split(self) -> tuple[Term, ...]:
        return (*(Term(_DataPenalty(part), part.operator) for part in self.split_data), *self.split)

    @property
    def relaxation(self) -> float:
        """Up to 2 is safe when f is quadratic or split off; otherwise up to 1.5."""
        return _RELAXATION if all(part.curvature().exact for part in self.smooth_data) else 1.4

    def first_penalties(self) -> list[Scalar]:
        """Curvatures of the right order: the prior's own, and between it and the data's."""
        data_curvature = self.model.likelihood.curvature().largest
        stiffness = [term.penalty.stiffness() for term in self.split]
        scales = [2 * jnp.max(s) for s in stiffness if s is not None]
        fallback = jnp.min(jnp.array([data_curvature, *scales]))
        penalties = [fallback if s is None else 2 * jnp.max(s) for s in stiffness]
        weakest = jnp.min(jnp.array([data_curvature, *penalties]))
        share = jnp.minimum(3 * jnp.sqrt(jnp.where(weakest > 0, weakest / data_curvature, 1)), 1)
        return [part.loss_curvature().largest * share for part in self.split_data] + penalties

    def least_penalties(self, x: Array) -> list[Scalar]:
        return [first * _LEAST_SHARE for first in self.first_penalties()]

    def metric(self, penalties: list[Scalar]) -> Gram:
        parts = [part.curvature() for part in self.smooth_data]
        parts += [
            t.operator.gram().scaled(rho) for t, rho in zip(self.all_split, penalties, strict=True)
        ]
        return total(parts + [term.curvature() for term in self.smooth])

    def images(self, metric: Gram, coordinates: Array) -> list[Field]:
        """Kx for each split term."""
        x = metric.basis.synthesise(coordinates)
        predictions = [
            part.operator.in_basis(metric.basis)(coordinates) for part in self.split_data
        ]
        return predictions + [term.operator(x) for term in self.split]

    def travels(self, metric: Gram, shift: Array) -> list[Scalar]:
        """‖K·shift‖² for each split term, or for data what their bound on KᵀK makes of it.

        The penalty holds x back by that bound, also along the directions that K does not see.
        """
        x = metric.basis.synthesise(shift)
        travels = [squared_norm(image) for image in self.images(metric, shift)]
        for index, part in enumerate(self.split_data):
            if not (bound := part.operator.gram()).exact:
                travels[index] = inner(x, bound.times(x))
        return travels

    def paired(self, penalties: list, duals: list, primals: list) -> list[tuple[Scalar, Scalar]]:
        """The two travels that each penalty is to balance."""
        return list(zip(duals, primals, strict=True))

    def misfit(self, metric: Gram, coordinates: Array) -> Scalar:
        """Before x is held to its bounds, so that it starts small and cannot end a run early."""
        pairs = zip(self.split_data, self.images(metric, coordinates), strict=False)
        energy = total(_DataPenalty(part).value(image) for part, image in pairs)
        count = total(part.count_observed() for part in self.split_data)
        return jnp.sqrt(2 * jnp.maximum(energy, 0) / count)

    def multipliers(self, state: State) -> list[Field]:
        return [t.penalty.multiplier(d) for t, d in zip(self.all_split, state.duals, strict=True)]

    def gradient(self, metric: Gram, state: State) -> Array:
        """Of the Lagrangian, in coordinates."""
        basis, duals = metric.basis, self.multipliers(state)
        gradient = total(
            [part.in_basis(basis).grad(state.coordinates) for part in self.smooth_data]
            + [part.operator.in_basis(basis).adjoint(duals.pop(0)) for part in self.split_data]
        )
        parts = [term.operator.adjoint(p) for term, p in zip(self.split, duals, strict=True)]
        parts += [term.grad(basis.synthesise(state.coordinates)) for term in self.smooth]
        return gradient + basis.analyse(total(parts)) if parts else gradient


class ADMM(Solver):
    """The alternating direction method of multipliers, for any convex model.

    With each non-smooth term φ(Kx) given a dual variable p and a penalty ρ, one step is

        x⁺ = x − M⁻¹(∇f(x) + Σ Kᵀp),    p⁺ = prox of ρφ* at p + ρK(2x⁺ − x),

    over-relaxed, where M bounds ∇²f + Σ ρKᵀK. Where the operators' structure makes that bound
    exact this is ADMM (SALSA); where only their norms are known it is the primal-dual method of
    Chambolle and Pock. A likelihood with missing data or no structure is split off like a prior.

    Args:
        penalty: A fixed ρ for the prior's terms, in 1 / (units of Kx)². Default: each adapts.
        within_misfit: Whether to divide the residual by the root mean square misfit of data that
            are split off, in units of their noise, between 1 and 10. Where the model cannot fit
            the data, this stops at a precision that means something. The penalties then also
            settle sooner.
    """

    penalty: Scalar | None
    within_misfit: bool = eqx.field(static=True)
    iterations_per_step: ClassVar[int] = STEPS_PER_CHECK

    def __init__(self, penalty: ArrayLike | None = None, *, within_misfit: bool = False):
        self.within_misfit = within_misfit
        self.penalty = None if penalty is None else as_float(penalty)
        check_positive("penalty", 1 if penalty is None else self.penalty)

    def is_preconditioned(self, model: Model) -> bool:
        return True

    def _problem(self, model: Model) -> Problem:
        return Problem(model)

    def init(self, model: Model, x: Array) -> State:
        problem = self._problem(model)
        penalties = problem.first_penalties()
        if self.penalty is not None:
            penalties[len(penalties) - len(problem.split) :] = [self.penalty] * len(problem.split)
        duals = [term.penalty.dual_start(term.operator(x)) for term in problem.all_split]
        return State(problem.metric(penalties).basis.analyse(x), duals, penalties)

    def step(self, model: Model, state: State, done: Int[Array, ""]) -> tuple[State, Scalar]:
        problem = self._problem(model)
        metric = problem.metric(state.penalties)

        def iterate(index: Array, now: State) -> State:
            # Over-relaxation makes the stiffest directions ring; one plain step settles them.
            relaxation = jnp.where(index == 0, 1.0, problem.relaxation)
            move = -metric.apply(reciprocal, problem.gradient(metric, now))
            images = problem.images(metric, now.coordinates + 2 * move)
            duals = [
                term.penalty.dual_step(p, image, rho)
                for term, p, rho, image in zip(
                    problem.all_split, now.duals, now.penalties, images, strict=True
                )
            ]
            duals = add_scaled(now.duals, relaxation, add_scaled(duals, -1, now.duals))
            return State(now.coordinates + relaxation * move, duals, now.penalties)

        after = jax.lax.fori_loop(0, STEPS_PER_CHECK, iterate, state)
        shift = after.coordinates - state.coordinates
        dual_travel = [
            squared_norm(p)
            for p in add_scaled(problem.multipliers(after), -1, problem.multipliers(state))
        ]
        dual_part = sum(t / rho for t, rho in zip(dual_travel, state.penalties, strict=True))
        adapting = (done < _ADAPTATION_STEPS) & (self.penalty is None)
        pace = 0.5 / (1 + self.within_misfit * (done / _PACE_STEPS) ** 2)
        penalties = [
            jnp.where(adapting, _balanced(rho, dual, primal, pace), rho)
            for rho, (dual, primal) in zip(
                state.penalties,
                problem.paired(state.penalties, dual_travel, problem.travels(metric, shift)),
                strict=True,
            )
        ]
        if self.penalty is None:
            limits = zip(penalties, problem.least_penalties(after.coordinates), strict=True)
            penalties = [jnp.maximum(rho, least) for rho, least in limits]
        size = residual(model, metric, after.coordinates, shift, dual_part)
        if self.within_misfit and problem.split_data:
            size /= jnp.clip(problem.misfit(metric, after.coordinates), 1, _MOST_LOOSENING)
        return after._replace(penalties=jax.lax.stop_gradient(penalties)), size

    def subgradient(self, model: Model, state: State) -> Array | None:
        problem = self._problem(model)
        parts: tuple[Any, ...] = (model.likelihood, *problem.smooth)
        if not problem.split_data and total(part.curvature() for part in parts).exact:
            return None  # each step is then Newton's, and the residual is the distance itself
        metric = problem.metric(state.penalties)
        return metric.basis.synthesise(problem.gradient(metric, state))

    def for_derivative(self, model: Model, state: State) -> State:
        # Once x has all but stopped, balancing drives a penalty up without bound.
        limits = zip(state.penalties, self._problem(model).first_penalties(), strict=True)
        return state._replace(penalties=[jnp.minimum(rho, _MOST_SHARE * at) for rho, at in limits])

    def value(self, model: Model, state: State) -> Array:
        problem = self._problem(model)
        x = problem.metric(state.penalties).basis.synthesise(state.coordinates)
        # Finish on the split variables that are x itself, so zeros and then bounds hold exactly.
        finishing = [
            (term.penalty, p, rho)
            for term, p, rho in zip(problem.all_split, state.duals, state.penalties, strict=True)
            if not isinstance(term.penalty, _DataPenalty) and isinstance(term.operator, Identity)
        ]
        for penalty, p, rho in sorted(finishing, key=lambda item: item[0].is_constraint):
            x = penalty.prox(x + p / rho, 1 / rho)
        return x


def _balanced(penalty: Scalar, dual_travel: Scalar, primal_travel: Scalar, pace: Real) -> Scalar:
    """Part of the way, in logarithms, to the penalty at which p and Kx travel equally far."""
    ratio = jnp.sqrt(dual_travel) / jnp.sqrt(primal_travel) / penalty
    return penalty * jnp.where(ratio > 0, jnp.clip(ratio, 0.1, 10) ** pace, 1)
