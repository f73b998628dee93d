"""Discretisations of the Langevin diffusion dx = −∇U dt + √2 dW.

Each takes `drift(x)` = −h∇U(x) and `diffuse(ξ)` = √(2h)·ξ, so it knows nothing of the model, the
basis, or whether the step h is a number or a matrix.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Map = Callable[[Array], Array]
DAMPING = 0.05


class Integrator(eqx.Module):
    @property
    def stability_limit(self) -> float:
        """The largest h·∇²U at which the scheme is stable."""
        return 2.0

    def init(self, x: Array) -> Any:
        return None

    @abc.abstractmethod
    def step(
        self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map
    ) -> tuple[Array, Any]:
        """The next x and memory, from one standard normal `noise`."""


class EulerMaruyama(Integrator):
    def step(
        self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map
    ) -> tuple[Array, Any]:
        return x + drift(x) + diffuse(noise), None


class LeimkuhlerMatthews(Integrator):
    """Euler's step with the mean of this noise and the last: exact variance on Gaussians."""

    def init(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def step(
        self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map
    ) -> tuple[Array, Any]:
        return x + drift(x) + diffuse((noise + memory) * 0.5), noise


class Chebyshev(Integrator):
    """SK-ROCK (Abdulle et al., 2018): s drifts for a step about s² times Euler's."""

    stages: int = eqx.field(static=True)

    @property
    def omegas(self) -> tuple[float, float]:
        """ω₀ = 1 + η/s² and ω₁ = Tₛ(ω₀)/Tₛ′(ω₀), from Tₛ(cosh a) = cosh(s·a)."""
        first = 1 + DAMPING / self.stages**2
        angle = np.arccosh(first)
        return first, float(np.sinh(angle) / (self.stages * np.tanh(self.stages * angle)))

    @property
    def stability_limit(self) -> float:
        first, second = self.omegas
        return 2 * first / second

    @property
    def published_limit(self) -> float:
        """lₛ, which lies a little inside the stability limit; 1 for a single stage."""
        return max((self.stages - 0.5) ** 2 * (2 - 4 * DAMPING / 3) - 1.5, 1.0)

    def step(
        self, x: Array, memory: Any, noise: Array, drift: Map, diffuse: Map
    ) -> tuple[Array, Any]:
        (first, second), s = self.omegas, self.stages
        chebyshev = np.cosh(np.arange(s + 1) * np.arccosh(first))
        ratios = chebyshev[1:-1] / chebyshev[2:]
        kick = diffuse(noise)

        # The stages are kept as moves away from x. The recurrence amplifies rounding errors about
        # s² times, and those of x itself would be far larger.
        def stage(pair: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
            (before, now), (mu, nu) = pair, weights
            return (now, mu * drift(x + now) + nu * now + (1 - nu) * before), None

        move = second / first * (drift(x + s * second / 2 * kick) + s * kick)
        weights = jnp.asarray(2 * np.outer(ratios, [second, first]), float)
        (_, move), _ = jax.lax.scan(stage, (jnp.zeros_like(x), move), weights)
        return x + move, None
