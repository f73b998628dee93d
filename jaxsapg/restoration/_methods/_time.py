"""A time-lapse: a penalty within each frame, and total variation from frame to frame."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, as_float
from jaxsapg._core.host import is_eager, scalar, xp
from jaxsapg.models import Model
from jaxsapg.operators import Fourier, Gram, Operator
from jaxsapg.priors import Prior, Term, TotalVariation
from jaxsapg.restoration._methods._base import Parameters
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._risk import nearest_minimum
from jaxsapg.solvers import ADMM, Solver

# The ratio of the two weights moves by powers of this, up to a factor of 100 either way. That far
# from 1, the frames are as good as apart, or as good as equal.
_FACTOR, _REACH = 2.5, 5


class SpaceAndTime(Prior):
    """With the structure of all its terms in one basis, so that a solver can use both at once."""

    prior: Prior
    basis: Fourier

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        terms = self.prior.terms(shape)
        return tuple(Term(each.penalty, _InBasis(each.operator, self.basis)) for each in terms)


class _InBasis(Operator):
    operator: Operator
    basis: Fourier

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def __call__(self, x: Array) -> Any:
        return self.operator(x)

    def adjoint(self, y: Any) -> Array:
        return self.operator.adjoint(y)

    def gram(self) -> Gram:
        if (own := self.operator.gram()).is_scalar:
            return own
        first = tuple(0 if a in self.basis.axes else slice(None) for a in range(len(self.shape)))
        response = own.times(jnp.zeros(self.shape).at[first].set(1))
        return Gram(jnp.abs(self.basis.transform(response)), self.basis, exact=own.exact)


class _CappedADMM(ADMM):
    most: Scalar

    def __init__(self, most: Any):
        super().__init__()
        self.most = as_float(most)

    def step(self, model: Model, state: Any, done: Array) -> tuple[Any, Scalar]:
        state, size = super().step(model, state, done)
        return state._replace(penalties=[jnp.minimum(p, self.most) for p in state.penalties]), size


def solver_for(problem: Problem) -> Solver | None:
    """In a still scene the penalty on time would rise until it amplified rounding errors.

    At frames²/σ² it outweighs the data in even the slowest change, so no more is needed.
    """
    if problem.hints.time is None:
        return None
    return _CappedADMM((_frames(problem) / problem.detector.sigma) ** 2)


def _frames(problem: Problem) -> int:
    assert problem.hints.time is not None
    return problem.shape[problem.space[problem.hints.time]]


def within_frames(problem: Problem) -> Problem:
    """With no axis of time among its spatial ones."""
    if (time := problem.hints.time) is None:
        return problem

    def without(values: Any) -> Any:
        return values and values[:time] + values[time + 1 :]

    return dataclasses.replace(
        problem, space=without(problem.space), spacing=without(problem.spacing)
    )


def with_time(prior: Prior, problem: Problem, weight: Any) -> Prior:
    """`weight` is in 1 / (units of the image), or None."""
    if weight is None or (time := problem.hints.time) is None:
        return prior
    layout: Any = {"channel_axis": problem.channel_axis, "axes": [problem.space[time]]}
    both = prior + TotalVariation(as_float(weight * problem.scale), **layout)
    return SpaceAndTime(both, Fourier(problem.shape, problem.space))


def time_weight(parameters: Parameters) -> Any:
    return (parameters.reported or {}).get("theta_time")


def best_ratio(problem: Problem, risk: Callable[[Any], Any], start: Any = 1.0) -> Any:
    """Of the weight in time to that in space, for which `risk` is least."""
    steps, _ = nearest_minimum(
        lambda step: risk(start * _FACTOR**step), -_REACH, _REACH, is_eager(problem.y)
    )
    return scalar(start * _FACTOR**steps)


def easing(problem: Problem, ratio: Any) -> Any:
    """The factor on the weight in space: about 1 + ratio frames act as one with less noise."""
    return 1 / xp.sqrt(xp.minimum(1 + ratio, _frames(problem)))
