"""How fast samplers tune themselves."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar


def tuning_gain(age: ArrayLike) -> Scalar:
    """At a chain's step number `age`, from 1. It dies away, so that the chain's law settles."""
    return jnp.minimum(4 * jnp.asarray(age, float) ** -0.6, 1)
