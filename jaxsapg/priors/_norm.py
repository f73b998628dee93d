"""Sums of Euclidean lengths: the penalty behind ℓ1, group ℓ1 and total variation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Real, Shape, add_scaled, lifted, reciprocal, root, scaled, total
from jaxsapg.priors._penalties import Field, Penalty


def _weighted_sum(weights: Array, values: Array) -> Scalar:
    """One weight stays outside the sum, so that its derivative needs no further pass over x."""
    if jnp.size(weights) == 1:
        return jnp.sum(weights) * jnp.sum(values)
    return jnp.sum(weights * values)


class Norm(Penalty):
    """Σᵢ weightᵢ·‖uᵢ‖₂, where uᵢ gathers the entries along `axes` and, if `joint`, a tuple."""

    weight: Array
    axes: Shape = eqx.field(static=True, default=())
    joint: bool = eqx.field(static=True, default=True)

    def value(self, u: Field) -> Scalar:
        return self._sum_over_lengths(lambda lengths: _weighted_sum(self.weight, lengths), u)

    def prox(self, u: Field, step: Real) -> Field:
        def shrink(group: Field) -> Field:
            # As a product, because u minus its projection leaves rounding errors for zeros.
            lengths, radius = root(self._squared_lengths(group)), step * self.weight
            return scaled(jnp.where(lengths > radius, 1 - radius * reciprocal(lengths), 0), group)

        return self._per_group(shrink, u)

    def envelope_grad(self, u: Field, curvature: Array) -> Field:
        return self._project(scaled(curvature, u), self.weight)

    def dual_step(self, dual: Field, u: Field, rho: Scalar) -> Field:
        return self._project(add_scaled(dual, rho, u), self.weight)

    def stiffness(self) -> Array:
        return self.weight**2

    def on_parts(self, ndim: int) -> "Norm":
        axes = (0, *(axis + 1 for axis in self.axes))
        return Norm(lifted(self.weight, ndim + 1), axes, self.joint)

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        knee = self.weight * reciprocal(curvature)

        def huber(lengths: Array) -> Scalar:
            # The envelope's own minimiser, through which no derivative needs to pass.
            below = jax.lax.stop_gradient(jnp.minimum(lengths, knee))
            return _weighted_sum(curvature, below**2) / 2 + _weighted_sum(
                self.weight, lengths - below
            )

        return self._sum_over_lengths(huber, u)

    def _per_group(self, function: Callable[[Field], Any], u: Field) -> Any:
        return function(u) if self.joint else jax.tree.map(function, u)

    def _squared_lengths(self, u: Field) -> Array:
        return total(jnp.sum(part**2, self.axes, keepdims=True) for part in jax.tree.leaves(u))

    def _sum_over_lengths(self, function: Callable[[Array], Scalar], u: Field) -> Scalar:
        def group_sum(group: Field) -> Scalar:
            if isinstance(group, jax.Array) and not self.axes:
                return function(jnp.abs(group))
            return function(root(self._squared_lengths(group)))

        return total(jax.tree.leaves(self._per_group(group_sum, u)))

    def _project(self, u: Field, radius: Array) -> Field:
        def onto_ball(group: Field) -> Field:
            if isinstance(group, jax.Array) and not self.axes:
                return jnp.clip(group, -radius, radius)
            least = jnp.maximum(radius**2, jnp.finfo(radius.dtype).tiny)
            outside = jnp.maximum(self._squared_lengths(group), least)
            return scaled(radius * jax.lax.rsqrt(outside), group)

        return self._per_group(onto_ball, u)
