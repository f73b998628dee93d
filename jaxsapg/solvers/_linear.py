"""Linear systems over a solver's state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxsapg._core.arrays import abs2, reciprocal, root

_RESTART = 20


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
    """Until the residual's norm is below `aim`, stops falling, or has cost `budget` products.

    Lineax's own derivative raises unless the residual vanishes. With a dual variable that is not
    unique, as total variation's, it levels off although the tangent of x has converged.
    """
    import lineax as lx

    matrix = lx.FunctionLinearOperator(times, jax.eval_shape(lambda: side))
    # Its first step only measures the residual, so this is one cycle.
    cycle = lx.GMRES(rtol=0.0, atol=0.0, max_steps=2, restart=_RESTART)

    def unfinished(now: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        return (jnp.linalg.norm(now[1]) > aim) & (now[2] < budget)

    def improved(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, rest, spent = now
        size = jnp.linalg.norm(rest)
        after = (
            before
            + size * lx.linear_solve(matrix, rest * reciprocal(size), cycle, throw=False).value
        )
        left = side - times(after)
        is_better = jnp.linalg.norm(left) < size
        return (
            jnp.where(is_better, after, before),
            left,
            jnp.where(is_better, spent + _RESTART, budget),
        )

    return jax.lax.while_loop(unfinished, improved, (start, side - times(start), 0 * budget))[0]
