"""Accelerated proximal gradient descent."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jaxsapg._core.arrays import held, inner, reciprocal, total
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors import Term
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._splitting import STEPS_PER_CHECK, residual, sorted_terms


class _State(NamedTuple):
    x: Array
    ahead: Array
    age: Scalar


def _has_closed_form(terms: tuple[Term, ...]) -> bool:
    return len(terms) == 1 and terms[0].operator.is_orthogonal


def suits(model: Model) -> bool:
    """Whether FISTA applies, and ADMM has no structure to exploit that FISTA cannot."""
    _, rough = sorted_terms(model)
    curvature = model.likelihood.curvature()
    if not model.likelihood.is_smooth:
        return False
    return not rough or (_has_closed_form(rough) and (curvature.is_scalar or not curvature.exact))


class FISTA(Solver):
    """Accelerated proximal gradient descent (Beck and Teboulle, 2009), with adaptive restarts.

    It needs a prior that is smooth or whose proximal map has a closed form. A smooth objective is
    preconditioned with its curvature bound.
    """

    iterations_per_step: ClassVar[int] = STEPS_PER_CHECK

    def is_preconditioned(self, model: Model) -> bool:
        return not sorted_terms(model)[1]

    def init(self, model: Model, x: Array) -> _State:
        _, rough = sorted_terms(model)
        if not model.likelihood.is_smooth or (rough and not _has_closed_form(rough)):
            raise ValueError(
                "FISTA needs a smooth likelihood and a prior with a closed-form proximal map; use "
                "solvers.ADMM()"
            )
        return _State(x, x, jnp.zeros(()))

    def step(self, model: Model, state: _State, done: Int[Array, ""]) -> tuple[_State, Scalar]:
        smooth, rough = sorted_terms(model)
        parts: tuple[Any, ...] = (model.likelihood, *smooth)
        metric = total(part.curvature() for part in parts)
        if rough:
            metric = Gram(metric.largest)
        basis = metric.basis

        def iterate(_: Array, now: _State) -> _State:
            gradient = basis.analyse(total(part.grad(now.ahead) for part in parts))
            descended = now.ahead - basis.synthesise(metric.apply(reciprocal, gradient))
            x = rough[0].prox(descended, 1 / metric.largest) if rough else descended
            age = jnp.where(inner(now.ahead - x, x - now.x) > 0, 0, held(now.age) + 1)
            return _State(x, x + age / (age + 3) * (x - now.x), age)

        after = jax.lax.fori_loop(0, STEPS_PER_CHECK, iterate, state)
        shift = basis.analyse(after.x - state.x)
        # Count the whole travel, not one step of it: steps are short just after a restart.
        return after, residual(model, metric, basis.analyse(after.x), shift) * STEPS_PER_CHECK

    def subgradient(self, model: Model, state: _State) -> Array:
        smooth, rough = sorted_terms(model)
        parts: tuple[Any, ...] = (model.likelihood, *smooth)
        gradient = total(part.grad(state.x) for part in parts)
        if not rough:
            return gradient
        # The gradient mapping, in a form that needs no difference of two nearly equal iterates.
        (term,), largest = rough, total(part.curvature() for part in parts).largest
        pull = term.penalty.envelope_grad(term.operator(state.x - gradient / largest), largest)
        return gradient + term.operator.adjoint(pull)

    def value(self, model: Model, state: _State) -> Array:
        return state.x
