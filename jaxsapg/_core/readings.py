"""A few numbers that tell two models apart by what they compute."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import squared_norm
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.random import normal
from jaxsapg._core.unknown import at_starts


@filter_jit
def readings_of(model: Any) -> list[Array]:
    """Of the likelihood and each term, at signals of three sizes, since the units are not known."""
    noise = jnp.abs(normal(jax.random.key(0), model.shape))
    known = at_starts(model.with_starts(noise))

    def read(size: Array) -> list[Array]:
        x = size * noise
        parts = [t.penalty.monitored(t.operator(x)) for t in known.terms()]
        slopes = [squared_norm(t.grad(x)) for t in known.terms() if t.is_smooth]
        return [known.likelihood.smoothed_energy(x), *parts, *slopes]

    return [value for row in jax.lax.map(read, jnp.array([1e-2, 1.0, 1e3])) for value in row]
