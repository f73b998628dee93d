"""Gaussian noise from Threefry-2x32, JAX's own generator, written so that XLA fuses it.

On CPU, `jax.random.normal` runs the cipher's rounds as a loop over whole arrays and keeps one of
its two output words. That costs more than the rest of a Langevin step. Unrolled, the same cipher
is one vectorised pass, and its two words make one complex number.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxsapg._core.arrays import Shape

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: PRNGKeyArray, counters: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    """The two words of Threefry-2x32-20 (Salmon et al., 2011) for the blocks (counter, 0)."""
    words = jax.random.key_data(key)
    schedule = (words[0], words[-1], words[0] ^ words[-1] ^ _KEY_PARITY)
    left, right = counters + schedule[0], jnp.zeros_like(counters) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def _uniform(word: UInt32[Array, "*shape"], bits: int) -> Float[Array, "*shape"]:
    """The leading bits of a word as the centre of one of 2^bits cells of (0, 1)."""
    return ((word >> (32 - bits)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-bits


def _taylor(angle: Array, first_power: int) -> Array:
    """cos (from power 0) or sin (from power 1), within 6e-8 on ±π/2. XLA's are not vectorised."""
    series = jnp.zeros_like(angle)
    for power in reversed(range(first_power, 13, 2)):
        series = 1 / math.factorial(power) - series * angle**2
    return series * angle if first_power else series


def counters_for(shape: Shape) -> UInt32[Array, "*shape"]:
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def normal_pair(key: PRNGKeyArray, counters: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    """Two independent standard normal arrays, by Box–Muller. Equal counters give equal values."""
    left, right = threefry(key, counters)
    radius = jnp.sqrt(-2 * jnp.log(_uniform(left, 31)))
    angle = (_uniform(right, 23) - 0.5) * math.pi
    return radius * _taylor(angle, 1), jnp.where(right & 1, radius, -radius) * _taylor(angle, 0)


def normal(key: PRNGKeyArray, shape: Shape) -> Float[Array, "*shape"]:
    return normal_pair(key, counters_for(shape))[0]


def uniform(key: PRNGKeyArray, shape: Shape) -> Float[Array, "*shape"]:
    return _uniform(threefry(key, counters_for(shape))[0], 23)
