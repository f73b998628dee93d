"""Running a solver until it converges, and the derivative of where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from jaxsapg._core.arrays import held
from jaxsapg.models import Model
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._linear import as_vector, gmres
from jaxsapg.solvers._optimality import distance
from jaxsapg.solvers._splitting import STEPS_TO_GO

# Iterations that a linear solver may take, however few the minimisation took.
_LEAST_BUDGET = 40
Pair = tuple[PyTree, Array]


class Ending(NamedTuple):
    state: Any
    steps: Int[Array, ""]
    residual: Scalar


def _iterate(
    model: Model,
    solver: Solver,
    position: Array | None,
    tolerance: Scalar,
    max_steps: Array,
    confirm: bool,
) -> Ending:
    def unfinished(now: Ending, least_steps: Array | int = 1) -> Bool[Array, ""]:
        is_far = (now.residual > tolerance) | (now.steps < least_steps)
        return is_far & jnp.isfinite(now.residual) & (now.steps < max_steps)

    def advance(now: Ending) -> Ending:
        state, residual = solver.step(model, now.state, now.steps)
        return Ending(state, now.steps + solver.iterations_per_step, residual)

    def stretch(before: Ending) -> Ending:
        least_steps = before.steps + before.steps // 8 + 1  # so that checks stay few
        now = jax.lax.while_loop(lambda at: unfinished(at, least_steps), advance, before)
        fixed, state, aim = held((model, now.state, STEPS_TO_GO * tolerance))
        if not confirm or (subgradient := solver.subgradient(fixed, state)) is None:
            return now
        x, budget = solver.value(fixed, state), jnp.maximum(now.steps, _LEAST_BUDGET)
        left = distance(fixed, x, subgradient, aim, budget) / STEPS_TO_GO
        return now._replace(residual=jnp.maximum(now.residual, left))

    first = Ending(solver.init(model, model.start(position)), jnp.zeros((), int), jnp.zeros(()))
    return jax.lax.while_loop(unfinished, stretch, first)


fixed_point = eqx.filter_custom_jvp(_iterate)


@fixed_point.def_jvp
def _implicitly(primals: tuple, tangents: tuple) -> tuple[Ending, Ending]:
    """Where s = F(s, model), the tangent ṡ solves (I − ∂F/∂s)·ṡ = ∂F/∂model·ṁ.

    Forward mode starts from the derivative of the iterations, which is much cheaper than GMRES
    and as accurate. That start needs ṁ, so the linear system carries it along unchanged.
    """
    model, solver, position, tolerance, max_steps, confirm = primals
    ending, moves = fixed_point(*primals), (tangents[0], tangents[2])
    state, counters = eqx.partition(
        solver.for_derivative(model, ending.state), eqx.is_inexact_array
    )
    is_moved = jax.tree.map(lambda move: move is not None, moves, is_leaf=lambda t: t is None)
    inputs, constants = eqx.partition((model, position), is_moved, is_leaf=lambda t: t is None)
    flatten, unflatten = as_vector(state)
    steps = ending.steps // solver.iterations_per_step
    budget = jnp.maximum(2 * steps, _LEAST_BUDGET)

    def stepped(inputs: PyTree, state: PyTree) -> Array:
        model, _ = eqx.combine(inputs, constants)
        moved, _ = solver.step(model, eqx.combine(state, counters), ending.steps)
        return flatten(eqx.filter(moved, eqx.is_inexact_array))

    def iterated(inputs: PyTree) -> Array:
        model, position = eqx.combine(inputs, constants)
        ended = _iterate(model, solver, position, tolerance, max_steps, confirm).state
        return flatten(eqx.filter(ended, eqx.is_inexact_array))

    _, push = jax.jvp(lambda at: stepped(at, state), (inputs,), (moves,))
    _, carried = jax.linearize(lambda at: stepped(inputs, at), state)

    def system(pair: Pair) -> Pair:
        return pair[0], pair[1] - carried(unflatten(pair[1]))

    def solved(times: Callable[[Pair], Pair], side: Pair, start: Array, budget: Array) -> Pair:
        aim = tolerance / 10 * jnp.linalg.norm(side[1])
        return side[0], gmres(lambda v: times((side[0], v))[1], side[1], start, aim, budget)

    def forward(times: Callable[[Pair], Pair], side: Pair) -> Pair:
        _, start = jax.jvp(iterated, (inputs,), (side[0],))
        # Iterations that began near their end have had no time to carry a derivative.
        is_short = (position is not None) | (steps <= 2)
        return solved(times, side, start, jnp.where(is_short, budget, 0))

    def reverse(times: Callable[[Pair], Pair], side: Pair) -> Pair:
        return solved(times, side, jnp.zeros_like(side[1]), budget)

    _, tangent = jax.lax.custom_linear_solve(system, (moves, push), forward, reverse)
    nothing: Any = None
    return ending, Ending(unflatten(tangent), nothing, nothing)
