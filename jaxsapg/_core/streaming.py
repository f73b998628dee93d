"""Moments and quantiles of a stream of arrays, in memory that does not grow with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxsapg._core.arrays import Real, along, reciprocal

_THRESHOLDS = 16
_THRESHOLD_REACH = 4.5


class Moments(NamedTuple):
    """Of draws that came in batches. Sums of squares are kept within and between batches.

    Short sums about a nearby centre, merged by Chan's formula, keep float32 accurate in any run.
    """

    draws: Array
    mean: Array
    within: Array
    between: Array

    @staticmethod
    def of_batch(count: Array, centre: Array, first: Array, second: Array) -> "Moments":
        """From the sums of the first and second powers of x − centre."""
        size = jnp.asarray(count, float)
        within = jnp.maximum(second - first**2 / size, 0)
        return Moments(size, centre + first / size, within, jnp.zeros_like(within))

    def merged(self, other: "Moments") -> "Moments":
        count, gap = self.draws + other.draws, other.mean - self.mean
        share = other.draws * reciprocal(count)
        between = self.between + other.between + gap**2 * self.draws * share
        return Moments(count, self.mean + gap * share, self.within + other.within, between)

    def pooled(self) -> "Moments":
        """Merge the groups along the first axis."""
        count = jnp.sum(self.draws)
        sizes = along(0, self.mean.ndim, self.draws)
        mean = self.mean[0] + jnp.sum(sizes * (self.mean - self.mean[:1]), 0) / count
        between = jnp.sum(self.between + sizes * (self.mean - mean[None]) ** 2, 0)
        return Moments(count, mean, jnp.sum(self.within, 0), between)

    @property
    def variance(self) -> Array:
        sizes = self.draws.reshape(self.draws.shape + (1,) * (self.mean.ndim - self.draws.ndim))
        return (self.within + self.between) / jnp.maximum(sizes - 1, 1)

    def effective_size(self, batches: int) -> Array:
        """By batch means. It is near 1 for draws that vary more between batches than within."""
        size = 1 + (batches - 1) * self.within * reciprocal(self.between)
        return jnp.minimum(size, 10 * self.draws)


class Histogram(NamedTuple):
    """For each pixel, how many draws lay below each of a few thresholds, set by a pilot run."""

    centre: Array
    spread: Array
    below: Array

    @staticmethod
    def around(centre: Array, spread: Array) -> "Histogram":
        return Histogram(centre, spread, jnp.zeros((_THRESHOLDS, *centre.shape), jnp.int32))

    def _thresholds(self) -> Array:
        ladder = jnp.linspace(-_THRESHOLD_REACH, _THRESHOLD_REACH, _THRESHOLDS)
        return self.centre[None] + self.spread[None] * along(0, self.centre.ndim + 1, ladder)

    def counted(self, x: Array) -> "Histogram":
        return self._replace(below=self.below + (x[None] <= self._thresholds()))

    def quantile(self, level: float, count: ArrayLike, mean: Array, std: Array) -> Array:
        """Linear between thresholds on the probit scale, and Gaussian beyond the outermost."""
        probits = ndtri(jnp.clip(self.below, 0.5, count - 0.5) / count)
        wanted, thresholds = ndtri(level), self._thresholds()
        inside = jax.vmap(jnp.interp, (None, 1, 1))(
            wanted, probits.reshape(_THRESHOLDS, -1), thresholds.reshape(_THRESHOLDS, -1)
        ).reshape(mean.shape)
        gaussian = mean + wanted * std
        inside = jnp.where(wanted < probits[0], jnp.minimum(gaussian, thresholds[0]), inside)
        return jnp.where(wanted > probits[-1], jnp.maximum(gaussian, thresholds[-1]), inside)


def r_hat_of(means: Array, variances: Array, length: Real) -> Array:
    """From the means and variances of sequences of one length, which lie along the first axis."""
    within, between = jnp.mean(variances, 0), jnp.var(means, 0, ddof=1)
    return jnp.sqrt((length - 1) / length + jnp.where(between > 0, between / within, 1 / length))
