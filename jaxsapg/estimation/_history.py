"""The record of a run, and the averages and errors taken from it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsapg._core.arrays import along, reciprocal
from jaxsapg._core.checks import check_count
from jaxsapg.estimation._coordinates import Named

# A rule stops when the error is small, so with few batches it would stop when that is too low.
_BATCHES = 64
_MOST_CORRELATION = 0.95


def _combine(weights: Array, rows: Array) -> Array:
    return jnp.tensordot(weights, rows, 1, precision="highest")


class Averaging(eqx.Module):
    """The weights ωₙ of the estimate Σ ωₙθₙ / Σ ωₙ, which is taken on the optimiser's scale."""

    @abc.abstractmethod
    def weights(self, step: Int[Array, " rows"], last: Int[Array, ""]) -> Float[Array, " rows"]: ...


class LastHalf(Averaging):
    """Equal weights on the second half of the run, so the burn-in grows as needed."""

    def weights(self, step: Array, last: Array) -> Array:
        return (2 * step > last).astype(float)


class ThreePhase(Averaging):
    """The published weights: 0 during burn-in, then 1, then falling like the step sizes.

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
    stride: int = eqx.field(static=True)

    @staticmethod
    def empty(like: Named, capacity: int, stride: int) -> "History":
        blank = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape)), like)
        return History(blank, blank, jnp.zeros((), int), stride)

    @property
    def capacity(self) -> int:
        return len(next(iter(self.points.values())))

    @property
    def steps(self) -> Int[Array, ""]:
        return self.rows * self.stride

    @property
    def step_numbers(self) -> Int[Array, " rows"]:
        return (jnp.arange(self.capacity) + 1) * self.stride

    def extended(self, points: Named, gradients: Named) -> "History":
        def append(table: Array, block: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(table, block, self.rows, 0)

        tables = jax.tree.map(append, (self.points, self.gradients), (points, gradients))
        return History(
            tables[0], tables[1], self.rows + len(next(iter(points.values()))), self.stride
        )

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
        count, reached = jnp.clip(self.count, 1, _BATCHES), jnp.cumsum(self.weights)
        edges = jnp.minimum(jnp.arange(_BATCHES + 1) / count, 1) * reached[-1]
        cut = jnp.searchsorted(reached, edges)

        def spread(rows: Array, mean: Array) -> Array:
            offsets = rows - mean[None]
            sums = jnp.cumsum(along(0, rows.ndim, self.weights) * offsets, 0)[cut]
            sums -= along(0, rows.ndim, reached[cut] - edges) * offsets[cut]
            batches = count * jnp.diff(sums, axis=0)
            squares = jnp.sum(batches**2, 0)
            rho = jnp.sum(batches[1:] * batches[:-1], 0) * reciprocal(squares)
            # Taken about their own mean, the batches look less alike and less spread than they are.
            rho = jnp.clip(rho + (1 + 4 * rho) / count, 0, _MOST_CORRELATION)
            time = (1 + rho) / (1 - rho)
            variance = squares / count * time / jnp.maximum(count - time, count / 4)
            return jnp.where(self.count > 1, jnp.sqrt(variance), jnp.inf)

        return jax.tree.map(spread, table, self.mean(table))
