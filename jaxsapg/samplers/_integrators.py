"""Discretisations of the Langevin diffusion dx = −∇U dt + √2 dW.

Each takes `drift(x)` = −h∇U(x) and `diffuse(ξ)` = √(2h)·ξ, so it knows nothing of the model, the
basis, or whether the step h is a number or a matrix.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

Map = Callable[[Array], Array]


class Integrator(eqx.Module):
    @property
    def stability_limit(self) -> float:
        """The largest h·∇²U at which the scheme is stable."""
        return 2.0

    def init(self, x: Array) -> Any:
        return None

    @abc.abstractmethod
    def step(self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map) -> tuple[Array, Any]:
        """The next x and memory, from one standard normal `noise`."""


class EulerMaruyama(Integrator):
    def step(self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map) -> tuple[Array, Any]:
        return x + drift(x) + diffuse(noise), None


class LeimkuhlerMatthews(Integrator):
    """Euler's step with the mean of this noise and the last: exact variance on Gaussians."""

    def init(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def step(self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map) -> tuple[Array, Any]:
        return x + drift(x) + diffuse((noise + memory) * 0.5), noise
