"""Running a solver until it converges, and the derivative of where it ends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from jaxsapg._core.arrays import abs2, reciprocal, root, squared_norm
from jaxsapg.models import Model
from jaxsapg.solvers._base import Solver

# In steps of the solver: between two restarts of GMRES, and the least that it is allowed in all.
_RESTART, _LEAST_BUDGET = 20, 100


class Ending(NamedTuple):
    state: Any
    steps: Int[Array, ""]
    residual: Scalar


@eqx.filter_custom_jvp
def fixed_point(
    model: Model, solver: Solver, x: Array, tolerance: Scalar, max_steps: Array
) -> Ending:
    def unfinished(now: Ending) -> Bool[Array, ""]:
        return (now.steps == 0) | (
            (now.residual > tolerance) & jnp.isfinite(now.residual) & (now.steps < max_steps)
        )

    def advance(now: Ending) -> Ending:
        state, residual = solver.step(model, now.state, now.steps)
        return Ending(state, now.steps + solver.iterations_per_step, residual)

    first = Ending(solver.init(model, x), jnp.zeros((), int), jnp.zeros(()))
    return jax.lax.while_loop(unfinished, advance, first)


@fixed_point.def_jvp
def _implicitly(primals: tuple, tangents: tuple) -> tuple[Ending, Ending]:
    """Where s = F(s, model), the tangent of s solves (I − ∂F/∂s)·ṡ = Ḟ."""
    model, solver, _, tolerance, _ = primals
    ending = fixed_point(*primals)
    state, counters = eqx.partition(ending.state, eqx.is_inexact_array)

    def stepped(state: PyTree, model: Model) -> PyTree:
        moved, _ = solver.step(model, eqx.combine(state, counters), ending.steps)
        return eqx.filter(moved, eqx.is_inexact_array)

    _, push = eqx.filter_jvp(lambda at: stepped(state, at), (model,), (tangents[0],))
    push = jax.tree.map(lambda s, t: jnp.zeros_like(s) if t is None else t, state, push)
    _, carried = jax.linearize(lambda at: stepped(at, model), state)
    # The linear system is about as hard as the minimisation was.
    budget = jnp.maximum(2 * ending.steps // solver.iterations_per_step, _LEAST_BUDGET)
    flatten, unflatten = _as_vector(state)
    solve = functools.partial(_gmres, tolerance=tolerance, budget=budget)
    tangent = jax.lax.custom_linear_solve(
        lambda v: v - flatten(carried(unflatten(v))), flatten(push), solve, solve
    )
    nothing: Any = None
    return ending, Ending(unflatten(tangent), nothing, nothing)


def _as_vector(state: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
    """Linear maps to and from one real vector, in which each leaf of this state has size 1."""
    sizes = jax.tree.map(lambda leaf: root(jnp.mean(abs2(leaf))), state)
    sizes = jax.tree.map(lambda size: jnp.where(size > 0, size, 1), sizes)

    def real(leaf: Array, size: Scalar) -> Array:
        return (jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf) / size

    def restored(parts: Array, like: Array, size: Scalar) -> Array:
        return size * (jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts)

    _, unravel = ravel_pytree(jax.tree.map(real, state, sizes))
    return (
        lambda tree: ravel_pytree(jax.tree.map(real, tree, sizes))[0],
        lambda vector: jax.tree.map(restored, unravel(vector), state, sizes),
    )


def _gmres(times: Callable[[Array], Array], side: Array, tolerance: Scalar, budget: Array) -> Array:
    """Lineax's own derivative raises unless the residual vanishes. With a dual variable that is
    not unique, as total variation's, it levels off although the tangent of x has converged.
    """
    import lineax as lx

    unit = jnp.max(jnp.abs(side))
    side = side * reciprocal(unit)
    matrix = lx.FunctionLinearOperator(times, jax.eval_shape(lambda: side))
    # Its first step only measures the residual, so this is one cycle.
    cycle = lx.GMRES(rtol=0.0, atol=0.0, max_steps=2, restart=_RESTART)

    def unfinished(now: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        _, rest, spent = now
        return (squared_norm(rest) > (tolerance / 10) ** 2 * squared_norm(side)) & (spent < budget)

    def improved(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, rest, spent = now
        after = before + lx.linear_solve(matrix, rest, cycle, throw=False).value
        left = side - times(after)
        is_better = squared_norm(left) < squared_norm(rest)
        return (
            jnp.where(is_better, after, before),
            left,
            jnp.where(is_better, spent + _RESTART, budget),
        )

    return unit * jax.lax.while_loop(unfinished, improved, (0 * side, side, 0 * budget))[0]
