"""Coordinates in which the data's curvature and the prior's are both diagonal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxsapg._core.arrays import Shape, held, length, reciprocal
from jaxsapg._core.subspaces import dense_matrix

# A curvature Σ AᵀWA, as pairs of an operator A and a `Gram` W.
Factors = Sequence[tuple[Any, Any]]
# In units of the precision: what a QR factorisation leaves of a direction that no row sees.
_ROUNDING = 10


def curvature_root(factors: Factors, shape: Shape) -> Float[Array, "rows size"]:
    """M with MᵀM = Σ AᵀWA. Single precision holds M where it would lose the square."""

    def rows(x: Array) -> list:
        return [
            jax.tree.map(lambda part, gram=gram: gram.times(part, jnp.sqrt), operator(x))
            for operator, gram in factors
        ]

    return dense_matrix(rows, shape) if factors else jnp.zeros((1, math.prod(shape)))


# Under `vmap` these take one matrix after another, for the reason that `host.symmetric_eigh` does.
@jax.custom_batching.sequential_vmap
def inverse_root(root: Float[Array, "rows size"]) -> Float[Array, "size size"]:
    """S with SSᵀ = (MᵀM)⁻¹."""
    return solve_triangular(jnp.linalg.qr(root, mode="r"), jnp.eye(root.shape[1]))


@jax.custom_batching.sequential_vmap
def _generalised_svd(first: Array, second: Array) -> tuple[Array, Array]:
    """T, for which the columns of first·T are orthogonal and those of second·T too; their lengths.

    The lengths are 0 along what neither matrix sees.
    """
    size, norms = first.shape[1], jnp.stack([length(first), length(second)])
    first, second = (
        jnp.linalg.qr(part * reciprocal(norm), mode="r")
        for part, norm in zip((first, second), norms, strict=True)
    )
    # Some rounding is in proportion to each column, and a column may be 0.
    columns = jnp.hypot(jnp.linalg.norm(first, axis=0), jnp.linalg.norm(second, axis=0))
    ridge = _ROUNDING * jnp.finfo(first.dtype).eps * jnp.where(columns > 0, columns, 1)
    whole, triangle = jnp.linalg.qr(jnp.vstack([first, second, jnp.diag(ridge)]))
    first, second, unseen = jnp.split(whole, [len(first), len(first) + len(second)])

    def turned(vectors: Array, rows: Array) -> tuple[Array, Array]:
        _, values, turn = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"))
        return jnp.matmul(vectors, turn.T, precision="highest"), values

    def times(part: Array, vectors: Array) -> Array:
        return jnp.matmul(part, vectors, precision="highest")

    # An SVD tells apart only the directions in which its matrix is small. So the second matrix
    # turns those in which the first is large, while distinct marks hold the others in place.
    vectors, values = turned(jnp.eye(size), jnp.vstack([first, 2 * unseen]))
    is_open, marks = jnp.abs(values**2 - 1) < 0.5, 2 + jnp.arange(size) / size
    rows = jnp.vstack([times(second, vectors) * is_open[None], jnp.diag(marks * ~is_open)])
    vectors, _ = turned(vectors, rows)
    lengths = jnp.stack([jnp.linalg.norm(times(part, vectors), axis=0) for part in (first, second)])
    is_seen = jnp.sum(lengths**2, 0, keepdims=True) > 0.5
    # Rounding mixes much of what is unseen into the other columns, and x would wander along it.
    vectors, order = solve_triangular(triangle, vectors), jnp.argsort(is_seen[0])
    unseen = jnp.linalg.qr(vectors[:, order])[0] * ~is_seen[:, order]
    vectors -= times(unseen, times(unseen.T, vectors))
    return vectors * is_seen, lengths * is_seen * norms[:, None]


@jax.custom_batching.sequential_vmap
def _svd(first: Array) -> tuple[Array, Array]:
    """The same where the second matrix is orthogonal, in a sixth of the time."""
    size = first.shape[1]
    _, values, turn = jnp.linalg.svd(jnp.linalg.qr(first, mode="r"))
    return turn.T, jnp.stack([jnp.pad(values, (0, size - len(values))), jnp.ones(size)])


def _has_one_weight(factors: Factors) -> bool:
    return len(factors) == 1 and factors[0][1].is_scalar


def _weight_and_root(factors: Factors, shape: Shape) -> tuple[Array, Array]:
    """A lone number stays outside the matrix, which the problems of a `vmap` can then share."""
    if _has_one_weight(factors):
        ((operator, gram),) = factors
        return jnp.sqrt(gram.values), dense_matrix(lambda x: operator(x), shape)
    return jnp.ones(()), curvature_root(factors, shape)


class Whitening(eqx.Module):
    """x = T·u, where two curvatures become diagonals that add up to 1.

    One factorisation serves a whole run: as the weights in a curvature change, its diagonal is
    scaled with them.
    """

    # T is `vectors` with its columns times `scales`, which carry the units.
    vectors: Float[Array, "size size"]
    scales: Float[Array, " size"]
    shares: Float[Array, "2 size"]
    weights: tuple[list[Array], ...]
    shape: Shape = eqx.field(static=True)

    def __init__(self, sides: tuple[Factors, Factors], shape: Shape):
        sides = held(sides)
        weights, roots = zip(*(_weight_and_root(side, shape) for side in sides), strict=True)
        is_even = _has_one_weight(sides[1]) and sides[1][0][0].is_orthogonal
        self.vectors, lengths = _svd(roots[0]) if is_even else _generalised_svd(*roots)
        lengths = lengths * jnp.stack(weights)[:, None]
        self.scales = reciprocal(jnp.hypot(*lengths))
        self.shares, self.shape = (lengths * self.scales[None]) ** 2, shape
        self.weights = tuple([gram.values for _, gram in side] for side in sides)

    @property
    def is_seen(self) -> Bool[Array, " size"]:
        """False along what neither curvature sees. T is 0 there."""
        return self.scales > 0

    @property
    def matrix(self) -> Float[Array, "size size"]:
        return self.vectors * self.scales[None]

    def push(self, u: Float[Array, " size"]) -> Array:
        """T·u: a move of x."""
        return jnp.matmul(self.vectors, self.scales * u, precision="highest").reshape(self.shape)

    def pull(self, gradient: Array) -> Float[Array, " size"]:
        """Tᵀ·gradient: the gradient in u."""
        return self.scales * jnp.matmul(gradient.ravel(), self.vectors, precision="highest")

    def curvature(self, sides: tuple[Factors, Factors], pooled: Callable = jnp.max) -> Array:
        """Tᵀ(Σ AᵀWA)T for other W, as a diagonal: exact if all of a side's grew alike.

        Otherwise it is a bound, or with `pooled=jnp.mean` a typical value.
        """

        def growth(side: Factors, before: list[Array]) -> Array:
            ratios = [
                pooled(jnp.where(old > 0, gram.values * reciprocal(old), 1))
                for (_, gram), old in zip(side, before, strict=True)
            ]
            return pooled(jnp.stack(ratios)) if ratios else jnp.ones(())

        first, second = (growth(*pair) for pair in zip(sides, self.weights, strict=True))
        return first * self.shares[0] + second * self.shares[1]
