"""The record of a run, and the averages and errors taken from it."""

from __future__ import annotations

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxsapg._core.arrays import along, reciprocal
from jaxsapg._core.checks import check_count
from jaxsapg._core.host import symmetric_eigh
from jaxsapg._core.printing import Printed
from jaxsapg.estimation._coordinates import Named

# A rule stops when the error is small, so with few batches it would stop when that is too low.
_BATCHES = 64
_MOST_CORRELATION = 0.95
# With more entries than an eighth of the batches, chance alone would make some combination slow.
_MOST_JOINT = _BATCHES // 8
# The share of the variance below which a combination is constant, as the sum on a simplex is.
_NEGLIGIBLE = 1e-5


def _combine(weights: Array, rows: Array) -> Array:
    return jnp.tensordot(weights, rows, 1, precision="highest")


class Averaging(Printed):
    """The weights ωₙ of the estimate Σ ωₙθₙ / Σ ωₙ, which is taken on the optimiser's scale."""

    @abc.abstractmethod
    def weights(self, step: Int[Array, " rows"], last: Int[Array, ""]) -> Float[Array, " rows"]: ...


class LastHalf(Averaging):
    """Averaging over the second half of the iterates, so that the burn-in grows as needed."""

    def weights(self, step: Array, last: Array) -> Array:
        return (2 * step > last).astype(float)


class ThreePhase(Averaging):
    """The published averaging: weights of 0 during burn-in, then 1, then falling like the steps.

    Attributes:
        burn_in: The number of iterates with no weight.
        uniform_until: After this iterate N₁ the weight is (n / N₁)^−exponent. Default: never.
        exponent: That of the step sizes.
    """

    burn_in: int = eqx.field(static=True)
    uniform_until: int | None = eqx.field(static=True, default=None)
    exponent: float = eqx.field(static=True, default=0.8)

    def __check_init__(self) -> None:
        check_count("burn_in", self.burn_in, 0)
        if self.uniform_until is not None:
            check_count("uniform_until", self.uniform_until, self.burn_in + 1)

    def weights(self, step: Array, last: Array) -> Array:
        late = 1 if self.uniform_until is None else jnp.maximum(step / self.uniform_until, 1)
        return (step > self.burn_in) * jnp.asarray(late, float) ** -self.exponent


class History(eqx.Module):
    """Iterates and gradients in arrays of fixed length. A row is the mean of `stride` steps."""

    points: Named
    gradients: Named
    rows: Int[Array, ""]
    stride: Int[Array, ""] | int

    @property
    def steps(self) -> Int[Array, ""]:
        return self.rows * self.stride

    @property
    def step_numbers(self) -> Int[Array, " rows"]:
        return (jnp.arange(len(next(iter(self.points.values())))) + 1) * self.stride

    def window(self, averaging: Averaging, *, omit: int = 0) -> "Window":
        """The rows that enter the average, leaving out the last `omit`."""
        last = (self.rows - omit) * self.stride
        weights = averaging.weights(self.step_numbers, last) * (self.step_numbers <= last)
        count = jnp.count_nonzero(weights)
        weights = jnp.where(count > 0, weights, self.step_numbers == self.steps)
        return Window(weights / jnp.sum(weights), count)


class Window(eqx.Module):
    weights: Float[Array, " rows"]
    count: Int[Array, ""]

    def mean(self, table: Named) -> Named:
        return jax.tree.map(lambda rows: _combine(self.weights, rows), table)

    def error(self, table: Named) -> Named:
        """The Monte Carlo standard error of `mean`, by batch means that follow an AR(1) law."""

        def spread(rows: Array) -> Array:
            batches, size = self._batches(rows)
            return jnp.where(self.count > 1, size * jnp.sqrt(self._variance(batches)), jnp.inf)

        return jax.tree.map(spread, table)

    def joint_error(self, table: Named, doubt: float = 0.0) -> Named:
        """The same, allowing for a combination of the entries that moves more slowly than each.

        Its drift hides under their quick noise. So the batches are turned into the combinations
        that are uncorrelated now and one batch later, and each of those gets its own law.
        Their correlations are taken `doubt` standard errors high, in proportion to their size.
        """
        alone, unravel = ravel_pytree(self.error(table))
        if not 1 < alone.size <= _MOST_JOINT:
            return unravel(alone)
        batches, size = self._batches(jax.vmap(lambda row: ravel_pytree(row)[0])(table))
        powers, axes = symmetric_eigh(_products(batches, batches))
        spreads = jnp.sqrt(jnp.maximum(powers, _NEGLIGIBLE * powers[-1]))
        white = _products(batches.T, axes * reciprocal(spreads)[None])
        _, turn = symmetric_eigh(_products(white[1:], white[:-1]))
        loadings = _products((axes * spreads[None]).T, turn)
        variances = self._variance(_products(white.T, turn), doubt)
        return unravel(jnp.fmax(alone, size * jnp.sqrt(jnp.sum(loadings**2 * variances[None], 1))))

    @property
    def _batch_count(self) -> Int[Array, ""]:
        return jnp.clip(self.count, 1, _BATCHES)

    def _batches(self, rows: Array) -> tuple[Array, Array]:
        """The offsets of the batch means, in units of the largest; and that."""
        count, reached = self._batch_count, jnp.cumsum(self.weights)
        edges = jnp.minimum(jnp.arange(_BATCHES + 1) / count, 1) * reached[-1]
        cut = jnp.searchsorted(reached, edges)
        offsets = rows - _combine(self.weights, rows)[None]
        sums = jnp.cumsum(along(0, rows.ndim, self.weights) * offsets, 0)[cut]
        sums -= along(0, rows.ndim, reached[cut] - edges) * offsets[cut]
        batches = count * jnp.diff(sums, axis=0)
        size = jnp.max(jnp.abs(batches), 0)
        return batches * reciprocal(size)[None], size

    def _variance(self, batches: Array, doubt: float = 0.0) -> Array:
        count, squares = self._batch_count, jnp.sum(batches**2, 0)
        rho = jnp.sum(batches[1:] * batches[:-1], 0) * reciprocal(squares)
        # Taken about their own mean, the batches look less alike and less spread than they are.
        rho = jnp.clip(rho + (1 + 4 * rho) / count, 0, _MOST_CORRELATION)
        rho = jnp.minimum(rho + doubt * rho * jnp.sqrt((1 - rho**2) / count), _MOST_CORRELATION)
        time = (1 + rho) / (1 - rho)
        return squares / count * time / jnp.maximum(count - time, count / 4)


def _products(first: Array, second: Array) -> Array:
    return jnp.matmul(first.T, second, precision="highest")
