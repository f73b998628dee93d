"""The solver interface, and the loop that runs one until it converges."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, Scalar

from jaxsapg._core.arrays import inner
from jaxsapg._core.status import Outcome, Status
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors._penalties import Term

STEPS_PER_CHECK = 5


class Solution(Outcome):
    """A MAP estimate. Check `converged`, and read `message` if not.

    Attributes:
        status: How the iteration ended.
        value: The minimiser.
        steps: The number of iterations.
        residual: The last fixed-point residual, which is compared with the tolerance.
    """

    value: Array
    steps: Int[Array, ""]
    residual: Scalar


class Solver(eqx.Module):
    """A method for minimising f(x) + θ·g(x): `ADMM` or `FISTA`."""

    @abc.abstractmethod
    def _init(self, model: Model, x: Array) -> Any: ...

    @abc.abstractmethod
    def _advance(self, model: Model, state: Any, steps: Int[Array, ""]) -> tuple[Any, Scalar]:
        """`STEPS_PER_CHECK` iterations after `steps` earlier ones, and the residual they leave."""

    @abc.abstractmethod
    def _value(self, model: Model, state: Any) -> Array: ...


def sorted_terms(model: Model) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The smooth terms and the others."""
    terms = model._terms()
    return tuple(t for t in terms if t.smooth), tuple(t for t in terms if not t.smooth)


def residual(model: Model, metric: Gram, x: Array, shift: Array, extra: ArrayLike = 0) -> Scalar:
    """The root mean square move per step and pixel, net of rounding error.

    It is measured in the metric, a curvature, and so in posterior standard deviations: it does not
    depend on the units or the offset of x.
    """

    def squared(vector: Array) -> Scalar:
        return inner(vector, metric.apply(lambda values: values, vector))

    rounding = (STEPS_PER_CHECK * jnp.finfo(x.dtype).eps) ** 2 * squared(x)
    excess = jnp.maximum(squared(shift) + extra - rounding, 0)
    return jnp.sqrt(excess / math.prod(model.shape)) / STEPS_PER_CHECK


def iterate(
    solver: Solver, model: Model, x: Array, tolerance: Scalar, max_steps: Array
) -> Solution:
    def unfinished(carry: tuple[Any, Array, Scalar]) -> Bool[Array, ""]:
        _, steps, residual = carry
        return (steps == 0) | (
            (residual > tolerance) & jnp.isfinite(residual) & (steps < max_steps)
        )

    def advance(carry: tuple[Any, Array, Scalar]) -> tuple[Any, Array, Scalar]:
        state, steps, _ = carry
        state, residual = solver._advance(model, state, steps)
        return state, steps + STEPS_PER_CHECK, residual

    first = (solver._init(model, x), jnp.zeros((), int), jnp.zeros(()))
    state, steps, residual = jax.lax.while_loop(unfinished, advance, first)
    status = Status.where(residual <= tolerance, Status.converged, Status.max_steps)
    status = Status.where(jnp.isfinite(residual), status, Status.diverged)
    return Solution(status, model._unpacked(solver._value(model, state)), steps, residual)
