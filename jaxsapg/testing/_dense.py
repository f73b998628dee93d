"""Dense matrices of small maps, and comparisons that explain themselves."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsapg.operators import Gram

# Relative to the largest entry. Sums of some hundreds of float32 terms stay well within it.
ROUNDING = 2e-4
_MOST_ENTRIES = 2048


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > _MOST_ENTRIES:
        raise ValueError(
            f"the checks use dense matrices, and shape {shape} is too large for that; build the "
            f"same part with at most {_MOST_ENTRIES} entries"
        )


def flat(tree: PyTree) -> Array:
    """As one real vector."""
    parts = (jnp.ravel(leaf) for leaf in jax.tree.leaves(tree))
    halves = ([part.real, part.imag] if jnp.iscomplexobj(part) else [part] for part in parts)
    return jnp.concatenate([half for pair in halves for half in pair])


def noise_like(seed: int, tree: PyTree) -> PyTree:
    rng = np.random.default_rng(seed)

    def draw(leaf: Any) -> Array:
        real, imaginary = rng.standard_normal((2, *leaf.shape))
        return jnp.asarray(real + 1j * imaginary if jnp.iscomplexobj(leaf) else real, leaf.dtype)

    return jax.tree.map(draw, tree)


def matrix_of(linear: Callable[[Array], PyTree], shape: tuple[int, ...]) -> Array:
    units = jnp.eye(math.prod(shape)).reshape(-1, *shape)
    return jax.vmap(lambda unit: flat(linear(unit)))(units).T


def with_matrix(gram: Gram, shape: tuple[int, ...]) -> tuple[Gram, Array]:
    return gram, matrix_of(gram.times, shape)


def assert_close(found: PyTree, expected: PyTree, fault: str, slack: float = ROUNDING) -> None:
    ours, theirs = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (found, expected)
    )
    require(ours.shape == theirs.shape, f"{fault}: {ours.size} values in place of {theirs.size}")
    gap, size = np.abs(ours - theirs).max(), np.abs(theirs).max()
    require(gap <= slack * size, f"{fault}: off by {gap:.3g}, where values reach {size:.3g}")


def assert_bounds(bound: tuple[Gram, Array], actual: Any, name: str) -> None:
    gram, claimed, actual = bound[0], np.asarray(bound[1], float), np.asarray(actual, float)
    require(np.isfinite([claimed, actual]).all(), f"{name}, or what it bounds, is not finite")
    gap, size = (
        np.linalg.eigvalsh(claimed - (actual + actual.T) / 2)[0],
        np.linalg.norm([claimed, actual], 2, (1, 2)).max(),
    )
    require(
        gap >= -ROUNDING * size,
        f"{name} is no upper bound: in one direction it is {-gap:.3g} too small, where the largest "
        f"eigenvalue is {size:.3g}",
    )
    if gram.exact:
        assert_close(claimed, actual, f"{name} is only a bound, so give its Gram exact=False")


def assert_proximal(
    value: Callable[[PyTree], Array], nearest: PyTree, u: PyTree, step: float, name: str
) -> None:
    """For a convex function, no point beats the minimiser by the margin of strong convexity."""

    def squared(first: PyTree, second: PyTree) -> Array:
        return jnp.sum((flat(first) - flat(second)) ** 2) / (2 * step)

    way = jax.tree.map(jnp.subtract, u, nearest)
    reach = float(jnp.max(jnp.abs(flat(way)))) or 1.0
    randoms = [jax.tree.map(lambda leaf: reach * leaf, noise_like(seed, u)) for seed in range(8)]
    moves = jax.tree.map(lambda *rows: jnp.stack(rows), way, nearest, *randoms)

    def excess(move: PyTree, length: Array) -> Array:
        rival = jax.tree.map(lambda at, by: at + length * by, nearest, move)
        return value(rival) + squared(rival, u) - squared(rival, nearest)

    lengths = jnp.array([0, 1, -1, 0.3, -0.3, 0.1, -0.1, 0.03, -0.03])
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(excess, (None, 0)), (0, None)))(moves, lengths))
    own = values[0, 0]
    require(
        np.isfinite(own) and np.nanmin(values) >= own - 5 * ROUNDING * abs(own),
        f"{name} with step {step:.3g} is not the minimiser, or the function is not convex: it "
        f"reaches {own:.6g}, and another point {np.nanmin(values):.6g}",
    )
