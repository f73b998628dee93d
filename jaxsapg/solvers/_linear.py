"""Linear systems over a solver's state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxsapg._core.arrays import abs2, reciprocal, root

_RESTART = 20
# Beyond its budget, GMRES goes on while a cycle leaves less than this share of the residual.
_WORTHWHILE = 0.7


class _Search(NamedTuple):
    found: Array
    rest: Array
    shrinkage: Scalar
    spent: Array


def as_vector(state: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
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


def gmres(
    times: Callable[[Array], Array], side: Array, start: Array, aim: Scalar, budget: Array
) -> Array:
    """Until the residual's norm is below `aim`, or levels off after `budget` products.

    Lineax's own derivative raises unless the residual vanishes. With a dual variable that is not
    unique, as total variation's, it levels off although the tangent of x has converged.
    """
    import lineax as lx

    matrix = lx.FunctionLinearOperator(times, jax.eval_shape(lambda: side))
    # Its first step only measures the residual, so this is one cycle.
    cycle = lx.GMRES(rtol=0.0, atol=0.0, max_steps=2, restart=_RESTART)

    def unfinished(now: _Search) -> Bool[Array, ""]:
        is_worthwhile = (now.spent < budget) | (now.shrinkage < _WORTHWHILE)
        return (jnp.linalg.norm(now.rest) > aim) & (now.shrinkage < 1) & is_worthwhile

    def improved(now: _Search) -> _Search:
        size = jnp.linalg.norm(now.rest)
        move = lx.linear_solve(matrix, now.rest * reciprocal(size), cycle, throw=False).value
        found = now.found + size * move
        rest = side - times(found)
        shrinkage = jnp.linalg.norm(rest) / size
        found = jnp.where(shrinkage < 1, found, now.found)
        return _Search(found, rest, shrinkage, now.spent + _RESTART)

    first = _Search(start, side - times(start), jnp.asarray(_WORTHWHILE, side.dtype), 0 * budget)
    return jax.lax.while_loop(unfinished, improved, first).found
