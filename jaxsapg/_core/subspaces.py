"""The range of a linear map that can only be applied: its dimension, and distances from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxsapg._core.arrays import Real, Shape, add_scaled, held, reciprocal, squared_norm
from jaxsapg._core.random import normal

Linear = Callable[[PyTree], PyTree]
LARGEST_DENSE = 1024
_ITERATIONS = 2000
# As shares of a vector's squared norm: what counts as nothing left, and as still falling.
_NOTHING, _FALLING = 2e-4, 5e-3
# The relative standard deviation of a rank that is found from random probes.
_PRECISION, _MOST_PROBES = 2e-3, 256


class _Search(NamedTuple):
    rest: PyTree
    direction: PyTree
    slope: Scalar
    least: Scalar
    halfway: Scalar
    done: Array


def squared_distance(times: Linear, transpose: Linear, point: PyTree, nothing: Real = 0) -> Scalar:
    """minₓ ‖times(x) − point‖² by CGLS, or a value below `nothing`. NaN if that does not settle."""
    gradient, size = transpose(point), squared_norm(point)
    rounding = (30 * jnp.finfo(size.dtype).eps) ** 2 * squared_norm(gradient)

    def unfinished(now: _Search) -> Bool[Array, ""]:
        return (now.slope > rounding) & (now.least > nothing) & (now.done < _ITERATIONS)

    def advance(now: _Search) -> _Search:
        image = times(now.direction)
        rest = add_scaled(now.rest, -now.slope * reciprocal(squared_norm(image)), image)
        gradient = transpose(rest)
        slope, least = squared_norm(gradient), jnp.fmin(now.least, squared_norm(rest))
        halfway = jnp.where(now.done < _ITERATIONS // 2, least, now.halfway)
        direction = add_scaled(gradient, slope / now.slope, now.direction)
        return _Search(rest, direction, slope, least, halfway, now.done + 1)

    first = _Search(point, gradient, squared_norm(gradient), size, size, jnp.zeros((), int))
    last = jax.lax.while_loop(unfinished, advance, first)
    is_unsettled = (last.done == _ITERATIONS) & (last.halfway - last.least > _FALLING * size)
    return jnp.where(is_unsettled, jnp.nan, last.least)


def real_vector(tree: PyTree) -> Array:
    """All real parts end to end, and then any imaginary parts."""
    blocks = [leaf.ravel() for leaf in jax.tree.leaves(tree)]
    imaginary = [block.imag for block in blocks if jnp.iscomplexobj(block)]
    return jnp.concatenate([block.real for block in blocks] + imaginary)


def dense_matrix(times: Linear, shape: Shape) -> Array:
    """Of a map from real arrays of this shape. A complex output takes two rows."""
    size = math.prod(shape)
    units = jnp.eye(size).reshape(size, *shape)
    return jax.lax.map(lambda x: real_vector(times(x)), units, batch_size=math.gcd(size, 128)).T


def dense_rank(matrix: Array) -> Array:
    values = jnp.linalg.svd(held(matrix), compute_uv=False)
    rounding = (4 + math.sqrt(values.size)) * jnp.finfo(values.dtype).eps
    return jnp.sum(values > rounding * values[0])


def measured_rank(times: Linear, transpose: Linear, shape: Shape) -> Array:
    """Of a map from real arrays of this shape. NaN if it is large and too ill-conditioned."""
    size = math.prod(shape)
    if size <= LARGEST_DENSE:
        return dense_rank(dense_matrix(times, shape))

    # The part of a random vector that lies in the null space has the nullity as its mean square.
    def probe(now: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        count, nullity = now
        signs = jnp.sign(normal(jax.random.fold_in(jax.random.key(0), count), shape))
        left = squared_distance(transpose, times, signs, _NOTHING * size)
        return count + 1, nullity + (left - nullity) / (count + 1)

    def is_rough(now: tuple[Array, Scalar]) -> Bool[Array, ""]:
        count, nullity = now
        is_noisy = 2 * nullity / size > count * _PRECISION**2 * (size - nullity)
        return (count == 0) | (is_noisy & (count < _MOST_PROBES))

    _, nullity = jax.lax.while_loop(is_rough, probe, (jnp.zeros((), int), jnp.zeros(())))
    return jnp.round(size - nullity)
