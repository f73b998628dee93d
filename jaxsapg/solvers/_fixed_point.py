"""Running a solver until it converges, and the derivative of where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from jaxsapg.models import Model
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._linear import as_vector, gmres

# Steps of the solver that GMRES may take, however few the minimisation took.
_LEAST_BUDGET = 40
# Within this relative residual the iterations' own derivative stands. After a warm start it is not.
_NEAR = 0.1
Pair = tuple[PyTree, Array]


class Ending(NamedTuple):
    state: Any
    steps: Int[Array, ""]
    residual: Scalar


def _iterate(model: Model, solver: Solver, x: Array, tolerance: Scalar, max_steps: Array) -> Ending:
    def unfinished(now: Ending) -> Bool[Array, ""]:
        return (now.steps == 0) | (
            (now.residual > tolerance) & jnp.isfinite(now.residual) & (now.steps < max_steps)
        )

    def advance(now: Ending) -> Ending:
        state, residual = solver.step(model, now.state, now.steps)
        return Ending(state, now.steps + solver.iterations_per_step, residual)

    first = Ending(solver.init(model, x), jnp.zeros((), int), jnp.zeros(()))
    return jax.lax.while_loop(unfinished, advance, first)


fixed_point = eqx.filter_custom_jvp(_iterate)


@fixed_point.def_jvp
def _implicitly(primals: tuple, tangents: tuple) -> tuple[Ending, Ending]:
    """Where s = F(s, model), the tangent ṡ solves (I − ∂F/∂s)·ṡ = ∂F/∂model·ṁ.

    Forward mode starts from the derivative of the iterations, which is cheap and seldom leaves
    GMRES anything to do. That start needs ṁ, so the linear system carries it along unchanged.
    """
    model, solver, x, tolerance, max_steps = primals
    ending, moves = fixed_point(*primals), (tangents[0], tangents[2])
    state, counters = eqx.partition(ending.state, eqx.is_inexact_array)
    is_moved = jax.tree.map(lambda move: move is not None, moves, is_leaf=lambda t: t is None)
    inputs, constants = eqx.partition((model, x), is_moved, is_leaf=lambda t: t is None)
    flatten, unflatten = as_vector(state)
    budget = jnp.maximum(2 * ending.steps // solver.iterations_per_step, _LEAST_BUDGET)

    def stepped(inputs: PyTree, state: PyTree) -> Array:
        model, _ = eqx.combine(inputs, constants)
        moved, _ = solver.step(model, eqx.combine(state, counters), ending.steps)
        return flatten(eqx.filter(moved, eqx.is_inexact_array))

    def iterated(inputs: PyTree) -> Array:
        model, x = eqx.combine(inputs, constants)
        ended = _iterate(model, solver, x, tolerance, max_steps).state
        return flatten(eqx.filter(ended, eqx.is_inexact_array))

    _, push = jax.jvp(lambda at: stepped(at, state), (inputs,), (moves,))
    _, carried = jax.linearize(lambda at: stepped(inputs, at), state)

    def system(pair: Pair) -> Pair:
        return pair[0], pair[1] - carried(unflatten(pair[1]))

    def solved(times: Callable[[Pair], Pair], side: Pair, start: Array, share: Scalar) -> Pair:
        aim = share * jnp.linalg.norm(side[1])
        return side[0], gmres(lambda v: times((side[0], v))[1], side[1], start, aim, budget)

    def forward(times: Callable[[Pair], Pair], side: Pair) -> Pair:
        _, start = jax.jvp(iterated, (inputs,), (side[0],))
        left = side[1] - times((side[0], start))[1]
        is_near = jnp.linalg.norm(left) < _NEAR * jnp.linalg.norm(side[1])
        return solved(times, side, start, jnp.where(is_near, _NEAR, tolerance / 10))

    def reverse(times: Callable[[Pair], Pair], side: Pair) -> Pair:
        return solved(times, side, jnp.zeros_like(side[1]), tolerance / 10)

    _, tangent = jax.lax.custom_linear_solve(system, (moves, push), forward, reverse)
    nothing: Any = None
    return ending, Ending(unflatten(tangent), nothing, nothing)
