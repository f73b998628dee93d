"""Exact draws of one entry, and of a pair of neighbours, given all the others.

The data enter through the `pull` Aᵀ(y − Ax)/σ² on an entry and their `precision` AᵀA/σ². Sizes are
in units of the slab's scale, and all else is entry by entry.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfcx, ndtri
from jaxtyping import Array, Scalar

# An entry that the data do not see is drawn from its prior to within this.
_LEAST_PRECISION = 1e-8
# In standard deviations. Beyond it single precision cannot hold the normal's tail.
_FAR = 10.0
# The uniform numbers that `one_entry` takes, and `shared_out`.
FOR_ONE, FOR_PAIR = 2, 3


class Slab(NamedTuple):
    # As `SpikeAndSlab.log_odds`, for a scale of 1.
    log_odds: Scalar
    signs: tuple[int, ...]
    # The logarithm of `SpikeAndSlab.clustering`.
    bond: Scalar | None = None

    def beside(self, neighbours: Array) -> "Slab":
        """For an entry next to so many spikes."""
        return (
            self
            if self.bond is None
            else self._replace(log_odds=self.log_odds + neighbours * self.bond)
        )


def one_entry(uniform: Array, slab: Slab, x: Array, pull: Array, precision: Array) -> Array:
    """Whether there is a spike, with its height integrated out; and then that height."""
    root = jnp.sqrt(jnp.maximum(precision, _LEAST_PRECISION))
    means = [(sign * (pull + precision * x) - 1) / root for sign in slab.signs]
    masses = [slab.log_odds - jnp.log(root) + _log_mass(mean) for mean in means]
    sign, mean = _chosen(
        uniform[0], [0.0, *masses], [(0, means[0]), *zip(slab.signs, means, strict=True)]
    )
    return sign * _positive_normal(uniform[1], mean) / root


def shared_out(
    uniform: Array, slab: Slab, x: tuple[Array, Array], pull: Array, precision: Array, outer: tuple
) -> tuple[Array, Array]:
    """A pair's sum, shared out anew: so a spike moves, splits or merges.

    `pull` and `precision` are those on a transfer from the first to the second, and `outer` counts
    the spikes just before and just after the pair. The integral over the splits is stood in for by
    two of them, one of which is the present one if there is one. That is a Gibbs step on a larger
    space (Carlin and Chib, 1995), and so exact.
    """
    first, second = x
    whole = first + second
    own = jnp.where((first != 0) & (second != 0), second, uniform[0] * whole)
    others = [(whole - each, each) for each in (own, uniform[1] * whole)]
    options = [(whole, 0 * whole), (0 * whole, whole), *others]
    left, right = (slab.beside(each).log_odds for each in outer)
    split = left + slab.beside(1 + outer[1]).log_odds + jnp.log(jnp.abs(whole) / 2)
    masses = [
        (pull - precision * (each - second) / 2) * (each - second) + prior
        for (_, each), prior in zip(options, (left, right, split, split), strict=True)
    ]
    has_one_sign = (jnp.sign(first) * jnp.sign(second) >= 0) & (whole != 0)
    return either(has_one_sign, _chosen(uniform[2], masses, options), x)


def either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _chosen(uniform: Array, log_masses: list, options: list) -> Any:
    top = jnp.max(jnp.stack(jnp.broadcast_arrays(*log_masses)), 0)
    masses = [jnp.exp(each - top) for each in log_masses]
    left, found = uniform * sum(masses), options[0]
    for mass, option in zip(masses, options[1:], strict=False):
        left -= mass
        found = either(left > 0, option, found)
    return found


def _tail(mean: Array) -> tuple[Array, Array]:
    """Φ(−|mean|), and the same over exp(−mean²/2)."""
    size, inverse = jnp.abs(mean), 1 / jnp.maximum(mean**2, _FAR**2)
    # Near 13, JAX's `erfcx` is 0 or NaN in single precision. This series is within 10⁻⁶.
    series = (1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse))) * jnp.sqrt(
        inverse / (2 * math.pi)
    )
    scaled = jnp.where(size < _FAR, erfcx(size / math.sqrt(2)) / 2, series)
    return scaled * jnp.exp(-(mean**2) / 2), scaled


def _log_mass(mean: Array) -> Array:
    """log ∫ exp(mean·z − z²/2) dz over z > 0."""
    tail, scaled = _tail(mean)
    size = jnp.log(jnp.where(mean > 0, 1 - tail, scaled)) + jnp.maximum(mean, 0) ** 2 / 2
    return size + math.log(2 * math.pi) / 2


def _positive_normal(uniform: Array, mean: Array) -> Array:
    """From N(mean, 1) given that it is positive, by inverting its survival function."""
    tail = _tail(mean)[0]
    near = mean - ndtri(uniform * jnp.where(mean > 0, 1 - tail, tail))
    # Far out, −log of that function is rate·z + z²/2, to a part in mean⁴.
    rate, waited = jnp.abs(mean) + 1 / jnp.abs(mean), -jnp.log(uniform)
    far = 2 * waited / (rate + jnp.sqrt(rate**2 + 2 * waited))
    return jnp.maximum(jnp.where(mean > -_FAR, near, far), 0)
