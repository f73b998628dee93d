"""Accelerated proximal gradient descent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jaxsapg._arrays import inner, reciprocal, total
from jaxsapg._model import Model
from jaxsapg.operators import Gram
from jaxsapg.priors._penalties import Term
from jaxsapg.priors._prox import dual_ascent, has_closed_form
from jaxsapg.solvers._base import STEPS_PER_CHECK, Solver, residual


class _State(NamedTuple):
    x: Array
    ahead: Array
    age: Scalar


def _sorted_terms(model: Model) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    terms = model.prior._terms(model.shape)
    return (
        tuple(term for term in terms if term.penalty.smooth),
        tuple(term for term in terms if not term.penalty.smooth),
    )


def suits(model: Model) -> bool:
    """Whether FISTA applies, and ADMM has no structure to exploit that FISTA cannot."""
    _, rough = _sorted_terms(model)
    curvature = model.likelihood.curvature()
    return not rough or (has_closed_form(rough) and (curvature.is_scalar or not curvature.exact))


class FISTA(Solver):
    """Accelerated proximal gradient descent (Beck and Teboulle, 2009), with adaptive restarts.

    It needs a prior that is smooth or whose proximal map has a closed form. A smooth objective is
    preconditioned with its curvature bound.
    """

    def _init(self, model: Model, x: Array) -> _State:
        _, rough = _sorted_terms(model)
        if rough and not has_closed_form(rough):
            raise ValueError(
                f"FISTA needs a closed-form proximal map, which {type(model.prior).__name__} lacks "
                "here; use solvers.ADMM()"
            )
        return _State(x, x, jnp.zeros(()))

    def _advance(self, model: Model, state: _State, steps: Int[Array, ""]) -> tuple[_State, Scalar]:
        smooth, rough = _sorted_terms(model)
        parts = (model.likelihood, *smooth)
        metric = total(part.curvature() for part in parts)
        if rough:
            metric = Gram(metric.largest)
        basis = metric.basis

        def step(_: Array, now: _State) -> _State:
            gradient = basis.analyse(total(part.grad(now.ahead) for part in parts))
            descended = now.ahead - basis.synthesise(metric.apply(reciprocal, gradient))
            x = dual_ascent(rough, descended, 1 / metric.largest, 1)
            age = jnp.where(inner(now.ahead - x, x - now.x) > 0, 0, now.age + 1)
            return _State(x, x + age / (age + 3) * (x - now.x), age)

        after = jax.lax.fori_loop(0, STEPS_PER_CHECK, step, state)
        shift = basis.analyse(after.x - state.x)
        # Count the whole travel, not one step of it: steps are short just after a restart.
        return after, residual(model, metric, basis.analyse(after.x), shift) * STEPS_PER_CHECK

    def _value(self, model: Model, state: _State) -> Array:
        return state.x
