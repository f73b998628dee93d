"""How the change of one entry alters the data's pull on the others, by the operator's structure."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import parts_of
from jaxsapg._core.spectra import causal_filter
from jaxsapg.operators import Convolution, Decay, Matrix, Operator

# Values of the operator's matrix, if it has to be formed.
_MOST_IN_MATRIX = 2**26


class Pair(NamedTuple):
    """Of an entry and its neighbour: Aᵀ(y − Ax)/σ², the diagonal of AᵀA/σ², and what joins them."""

    pulls: tuple[Array, Array]
    precisions: tuple[Array, Array]
    shared: Array


class Coupling(eqx.Module):
    """A sweep visits the `rows` of x in order, and draws the entries of each side by side."""

    # What a sweep carries from row to row, as it is before the first.
    start: Any

    def rows(self, x: Array) -> Array:
        return x.ravel()

    def from_rows(self, rows: Array, shape: tuple[int, ...]) -> Array:
        return rows.reshape(shape)

    @abc.abstractmethod
    def neighbour(self, row: Array) -> Array:
        """A later row, or this one if it has none."""

    @abc.abstractmethod
    def pair(self, carry: Any, row: Array) -> Pair: ...

    @abc.abstractmethod
    def after(self, carry: Any, row: Array, moves: tuple[Array, Array]) -> Any:
        """For the next row, once this one and its neighbour have moved."""


class _Recursion(Coupling):
    """From any time on, all earlier moves together act as two: at that time and at the next."""

    before: Pair
    factors: tuple[Array, Array]
    axis: int = eqx.field(static=True)

    def __init__(self, decay: Decay, weights: Array, residual: Array):
        self.axis, self.factors, response = decay.axis, decay.recursion(), decay.response()

        def summed(taps: Array, values: Array) -> Array:
            return causal_filter(taps, self.rows(values)[::-1], 0)[::-1]

        def with_next(rows: Array) -> tuple[Array, Array]:
            return rows, jnp.roll(rows, -1, 0)

        self.before = Pair(
            with_next(summed(response, weights * residual)),
            with_next(summed(response**2, weights)),
            summed(response * jnp.pad(response[:-1], (1, 0)), weights),
        )
        self.start = (jnp.zeros_like(self.before.shared[0]),) * 2

    def rows(self, x: Array) -> Array:
        return jnp.moveaxis(x, self.axis, 0)

    def from_rows(self, rows: Array, shape: tuple[int, ...]) -> Array:
        return jnp.moveaxis(rows, 0, self.axis)

    def neighbour(self, row: Array) -> Array:
        return jnp.minimum(row + 1, len(self.before.shared) - 1)

    def pair(self, carry: tuple[Array, Array], row: Array) -> Pair:
        (now, later), own = carry, jax.tree.map(lambda rows: rows[row], self.before)
        first = own.pulls[0] - now * own.precisions[0] - later * own.shared
        second = own.pulls[1] - now * own.shared - later * own.precisions[1]
        return own._replace(pulls=(first, second))

    def after(self, carry: tuple[Array, Array], row: Array, moves: tuple[Array, Array]) -> Any:
        now, later = carry[0] + moves[0], carry[1] + moves[1]
        return later + self.factors[0] * now, self.factors[1] * now


class _Columns(Coupling):
    """It carries the residual, of which each entry reaches some part."""

    weights: Array
    # Pairs lie along one axis, which has so many entries, so far apart in the flat array.
    length: Array
    stride: Array

    @abc.abstractmethod
    def columns(self, row: Array) -> tuple[Any, Array, Array]:
        """The part of the flat residual, and on it the columns of A for a row and its neighbour."""

    def neighbour(self, row: Array) -> Array:
        return row + self.stride * (row // self.stride % self.length < self.length - 1)

    def pair(self, carry: Array, row: Array) -> Pair:
        part, a, b = self.columns(row)
        weights, residual = self.weights[part], carry[part]
        products = jnp.stack([a * residual, b * residual, a * a, b * b, a * b]) * weights[None]
        sums = jnp.sum(products, 1)
        return Pair((sums[0], sums[1]), (sums[2], sums[3]), sums[4])

    def after(self, carry: Array, row: Array, moves: tuple[Array, Array]) -> Array:
        part, a, b = self.columns(row)
        return carry.at[part].add(-a * moves[0] - b * moves[1])


class _Table(_Columns):
    table: Array

    def columns(self, row: Array) -> tuple[Any, Array, Array]:
        return slice(None), self.table[row], self.table[self.neighbour(row)]


class _Stencil(_Columns):
    taps: tuple[Array, Array]
    offsets: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def columns(self, row: Array) -> tuple[Any, Array, Array]:
        places = zip(jnp.unravel_index(row, self.shape), self.offsets, strict=True)
        part = jnp.ravel_multi_index([at + each for at, each in places], self.shape, mode="wrap")
        return part, *self.taps


def _window(operator: Operator) -> tuple[int, ...] | None:
    """Of a convolution: a box about an entry that holds its blur and that of its neighbour."""
    if not isinstance(operator, Convolution):
        return None
    sides = dict(zip(operator.axes, operator.kernel.shape, strict=True))
    return tuple(min(sides.get(axis, 1) + 1, n) for axis, n in enumerate(operator.shape))


def check_size(operator: Operator, outputs: int) -> None:
    size = math.prod(operator.shape)
    is_structured = isinstance(operator, Decay | Convolution)
    if not is_structured and size * outputs > _MOST_IN_MATRIX:
        raise ValueError(
            f"spikes are drawn one by one, which for this operator takes its matrix of {outputs}×"
            f"{size} values. Use a `Convolution` or a `Decay`, or fewer entries; or priors.L1()"
        )


def coupling(operator: Operator, weights: Array, residual: Array, turn: Array) -> Coupling:
    """For 1/σ² and y − Ax. Pairs lie along time, or along an axis that `turn` ∈ (0, 1) picks."""
    if isinstance(operator, Decay):
        return _Recursion(operator, weights, residual)
    shape, window = operator.shape, _window(operator)
    axes = operator.axes if isinstance(operator, Convolution) else range(len(shape))
    axis = jnp.array(axes)[(turn * len(axes)).astype(int) % len(axes)]
    strides = jnp.array([math.prod(shape[a + 1 :]) for a in range(len(shape))])

    def flat(values: Array) -> Array:
        return (parts_of(values) if jnp.iscomplexobj(values) else values).ravel()

    def column(index: Array | int) -> Array:
        return operator((jnp.arange(math.prod(shape)) == index).reshape(shape).astype(float))

    weights = weights * (1 + 1j) if jnp.iscomplexobj(residual) else weights
    common = flat(residual), flat(weights), jnp.array(shape)[axis], strides[axis]
    if isinstance(operator, Matrix) and len(shape) == 1:
        return _Table(*common, jax.lax.optimization_barrier(operator.matrix.T))
    if window is None:
        return _Table(*common, jax.vmap(lambda i: flat(column(i)))(jnp.arange(math.prod(shape))))
    offsets = np.indices(window).reshape(len(shape), -1) - (np.array(window)[:, None] - 1) // 2
    own, next_one = (column(index)[tuple(offsets)] for index in (0, strides[axis]))
    return _Stencil(*common, (own, next_one), jnp.asarray(offsets), shape)
