"""Zero-mean Gaussian mixtures under white noise of variance 1: their density, and their fit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, full_precision
from jaxsapg._core.compiling import jit
from jaxsapg._core.host import symmetric_eigh, xp
from jaxsapg._core.random import uniform

BATCH, BATCHES = 4096, 6
# The gain is this until the last steps, which are averaged.
_GAIN, _AVERAGED_STEPS = 0.65, 3
_LEADING_SHARE = 0.375
_BLOCK = 64
_FLAT_SHARE, _ENERGY_LEVELS = 0.3, 3


def _eigh(matrices: Array) -> tuple[Array, Array]:
    # One by one, so that several threads can call it; see `Tiling.averaged`.
    return jax.lax.map(symmetric_eigh, matrices)


class Classes(NamedTuple):
    """Each class by principal directions, the weakest first, and the signal's variances.

    `rest` is the variance along all directions that are not kept.
    """

    log_weights: Float[Array, " classes"]
    directions: Float[Array, "classes values kept"]
    variances: Float[Array, "classes kept"]
    rest: Float[Array, " classes"]

    @staticmethod
    def of(weights: Array, covariances: Array) -> "Classes":
        variances, directions = _eigh(covariances)
        return Classes(jnp.log(weights), directions, jnp.maximum(variances, 0), 0 * weights)

    def leading(self) -> "Classes":
        """With only the strongest directions, which saves most of the work on patches."""
        dropped = int(self.variances.shape[1] * (1 - _LEADING_SHARE))
        # The mean gain of the filter is kept.
        rest = 1 / jnp.mean(1 / (1 + self.variances[:, : max(dropped, 1)]), 1) - 1
        return Classes(
            self.log_weights, self.directions[..., dropped:], self.variances[:, dropped:], rest
        )

    @property
    def precisions(self) -> Float[Array, "classes kept"]:
        """Of noisy patches along the kept directions, less that along the others."""
        return 1 / (1 + self.variances) - 1 / (1 + self.rest[:, None])

    def coefficients(self, patches: Array) -> Float[Array, "patches classes kept"]:
        return jnp.einsum("nd,kdr->nkr", patches, self.directions)

    def log_joint(self, patches: Array, coefficients: Array) -> Float[Array, "patches classes"]:
        """Of each noisy patch and class, up to a constant."""
        size, kept = self.directions.shape[1:]
        volume = jnp.log1p(self.variances).sum(1) + (size - kept) * jnp.log1p(self.rest)
        energy = jnp.sum(coefficients**2 * self.precisions[None], -1)
        energy += jnp.sum(patches**2, 1, keepdims=True) / (1 + self.rest[None])
        return (self.log_weights - volume / 2)[None] - energy / 2


@jit
@full_precision
def labels_under(key: PRNGKeyArray, classes: Classes, patches: Array) -> Int[Array, " patches"]:
    """A draw from each patch's posterior over the classes."""
    leading = classes.leading()
    odds = leading.log_joint(patches, leading.coefficients(patches))
    return jnp.argmax(odds - jnp.log(-jnp.log(uniform(key, odds.shape))), 1)


@full_precision
def first_labels(patches: np.ndarray, whitened: np.ndarray, sides: Shape, count: int) -> np.ndarray:
    """The quietest patches by their energy, and the others also by the direction of their edges."""
    rank = xp.argsort(xp.argsort(xp.einsum("nd,nd->n", whitened, whitened))) / len(patches)
    long_axes = [axis for axis, side in enumerate(sides) if side > 1]
    bearings = (count - 2) // _ENERGY_LEVELS
    if len(long_axes) < 2 or bearings < 2:
        return (rank * count).astype(np.int32)
    blocks = patches.reshape(len(patches), *sides, -1).sum(-1)
    slopes = xp.stack(
        [xp.gradient(blocks, axis=1 + a).reshape(len(rank), -1) for a in long_axes], 1
    )
    angles = np.pi * np.arange(bearings) / bearings
    units = np.stack([np.cos(angles), np.sin(angles), np.arange(bearings) % 2 * 2.0])[
        : len(long_axes)
    ]
    units /= np.linalg.norm(units, axis=0)
    bearing = xp.sum(slopes @ slopes.mT @ units[None] * units[None], 1).argmax(1)
    flat, level = count - bearings * _ENERGY_LEVELS, (rank - _FLAT_SHARE) / (1 - _FLAT_SHARE)
    rough = flat + (level * _ENERGY_LEVELS).astype(int) * bearings + bearing
    return xp.where(level < 0, rank / _FLAT_SHARE * flat, rough).astype(np.int32)


@functools.partial(jit, static_argnames="count")
@full_precision
def fitted(
    key: PRNGKeyArray,
    batches: Float[Array, "batches patches values"],
    labels: Int[Array, " patches"],
    steps: int,
    available: float,
    count: int,
) -> tuple[Float[Array, " classes"], Float[Array, "classes values values"]]:
    """The weights and covariances, by stochastic-approximation EM.

    Each step labels a batch at random by the current classes, and moves the sufficient statistics
    towards that batch's by a gain. `labels` are those of the first batch, and the batches were
    drawn from `available` different patches.
    """
    batches, size = batches.astype(float), batches.shape[1]

    def classes(statistics: tuple[Array, Array], noisiness: Scalar) -> Classes:
        return _most_likely(*statistics, 1 / (noisiness + size / available))

    def step(index: Array, state: tuple) -> tuple:
        statistics, noisiness = state
        patches, averaged = batches[(index + 1) % len(batches)], index - steps + _AVERAGED_STEPS
        gain = jnp.where(averaged < 0, _GAIN, 1 / (2.5 + averaged))
        drawn = labels_under(jax.random.fold_in(key, index), classes(*state), patches)
        new = _statistics(patches, drawn, count)
        statistics = jax.tree.map(lambda old, now: old + gain * (now - old), statistics, new)
        return statistics, (1 - gain) ** 2 * noisiness + gain**2

    start = (_statistics(batches[0], labels, count), jnp.ones(()))
    found = classes(*jax.lax.fori_loop(0, steps, step, start))
    return jnp.exp(found.log_weights), (
        found.directions * found.variances[:, None]
    ) @ found.directions.mT


def _statistics(patches: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Each class's size and sum of outer products.

    The patches are sorted into blocks of one class each, which takes `count` times fewer products
    than weighting every patch for every class.
    """
    places = jnp.cumsum(jax.nn.one_hot(labels, count, dtype=int), 0)
    sizes, within = places[-1], jnp.take_along_axis(places, labels[:, None], 1)[:, 0] - 1
    lengths = -(-sizes // _BLOCK)
    ends, most = jnp.cumsum(lengths), len(patches) // _BLOCK + count
    rows = jnp.zeros((most * _BLOCK, patches.shape[1]), patches.dtype)
    blocks = (
        rows.at[(ends - lengths)[labels] * _BLOCK + within].set(patches).reshape(most, _BLOCK, -1)
    )
    owners = jax.nn.one_hot(jnp.sum(jnp.arange(most)[:, None] >= ends[None], 1), count)
    return sizes.astype(float), jnp.einsum("bk,bij->kij", owners, blocks.mT @ blocks)


def _most_likely(sizes: Array, scatters: Array, worth: Scalar) -> Classes:
    """`worth` is how many independent patches each one in `sizes` stands for.

    A sample inflates the leading eigenvalues and turns their directions. Undoing both, by the
    formulas of the spiked covariance model, sets to 0 whatever noise alone could have made.
    """
    sizes, size = sizes + 1e-3, scatters.shape[1]
    seen, directions = _eigh(scatters / sizes[:, None, None])
    ratio = (size / (sizes * worth + 1))[:, None]
    middle = (seen - 1 - ratio) / 2
    signal = middle + jnp.sqrt(jnp.maximum(middle**2 - ratio, 0))
    is_seen = middle > jnp.sqrt(ratio)
    shrunk = (signal**2 - ratio) / jnp.where(is_seen, signal + ratio, 1)
    return Classes(
        jnp.log(sizes / sizes.sum()), directions, jnp.where(is_seen, shrunk, 0), 0 * sizes
    )
