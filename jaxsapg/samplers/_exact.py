"""Independent draws and the exact marginal likelihood, for small linear Gaussian models."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import held, reciprocal, squared_norm
from jaxsapg._core.random import normal
from jaxsapg._core.whitening import curvature_root, inverse_root
from jaxsapg.models import Model
from jaxsapg.samplers._base import State
from jaxsapg.samplers._dense import Dense, Smoothed


class _Spread(NamedTuple):
    """S, the root of the covariance SSᵀ, as a matrix and as its two products."""

    matrix: Array
    push: Callable[[Array], Array]
    pull: Callable[[Array], Array]


def _times(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


class Exact(Dense):
    # Whether the unknowns only scale the two curvatures. If not, each step factorises their sum.
    is_diagonal: bool = eqx.field(static=True)

    @property
    def has_exact_score(self) -> bool:
        return True

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target = Smoothed(model, self.smoothing)
        spread, x = self._spread(target), state.coordinates
        return State(x + spread.push(normal(key, (x.size,)) - spread.pull(target.grad(x))))

    def moments(self, model: Model, state: State) -> tuple[Array, Array]:
        target = Smoothed(model, self.smoothing)
        spread = self._spread(target)
        variances = jnp.sum(spread.matrix**2, 1).reshape(model.shape)
        return _mean(target, spread, state.coordinates), variances

    def energy(self, model: Model, state: State) -> Scalar:
        """−log ∫ exp(−U) dx = U(mean) + ½·log det ∇²U, to second order in the unknowns.

        No derivative passes through a factorisation: in coordinates that whiten ∇²U here, it is
        I + E nearby, and log det(I + E) = tr E − ½·tr E² + …
        """
        target = Smoothed(model, self.smoothing)
        spread = self._spread(held(target))
        mean = _mean(held(target), spread, state.coordinates)
        least = target.energy(mean) - squared_norm(spread.pull(target.grad(mean))) / 2
        if self.is_diagonal:
            values = self.whitening.curvature(target.sides)
            return least + jnp.sum(jnp.log(jnp.where(values > 0, values, 1))) / 2
        root = _times(_root(target), spread.matrix)
        change = _times(root.T, root)
        change -= held(change)
        return least + jnp.trace(change) / 2 - squared_norm(change) / 4

    def _spread(self, target: Smoothed) -> _Spread:
        whitening = self.whitening
        if self.is_diagonal:
            sizes = jnp.sqrt(reciprocal(whitening.curvature(target.sides)))
            return _Spread(
                whitening.matrix * sizes[None],
                lambda u: whitening.push(sizes * u),
                lambda gradient: sizes * whitening.pull(gradient),
            )
        rows = [_times(_root(target), whitening.matrix), jnp.diag(~whitening.is_seen)]
        matrix = _times(whitening.matrix, inverse_root(jnp.vstack(rows)))
        return _Spread(
            matrix,
            lambda u: _times(matrix, u).reshape(whitening.shape),
            lambda gradient: _times(gradient.ravel(), matrix),
        )


def _root(target: Smoothed) -> Array:
    data, prior = target.sides
    return curvature_root([*data, *prior], target.model.shape)


def _mean(target: Smoothed, spread: _Spread, x: Array) -> Array:
    """By Newton's step from x, and another for what rounding left."""
    for _ in range(2):
        x = x - spread.push(spread.pull(target.grad(x)))
    return x
