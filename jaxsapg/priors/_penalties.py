"""Convex functions φ with a closed-form proximal map: the pieces that priors are made of."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxsapg._arrays import Shape, add_scaled, scaled, squared_norm, total
from jaxsapg.operators import Gram, Operator

Field = PyTree[Array]


class Penalty(eqx.Module):
    """A convex function φ of an array or of a tuple of arrays."""

    # Whether φ has a Lipschitz gradient, so that it needs neither smoothing nor splitting.
    smooth: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, u: Field) -> Scalar: ...

    @abc.abstractmethod
    def prox(self, u: Field, step: ArrayLike) -> Field:
        """argminᵥ φ(v) + ‖v − u‖² / (2·step)."""

    @abc.abstractmethod
    def stiffness(self) -> Array | None:
        """1 / (typical size of u under exp(−φ))², or None if φ sets no scale."""

    def dual_prox(self, p: Field, step: ArrayLike) -> Field:
        """The proximal map of the convex conjugate of φ, by Moreau's identity."""
        return add_scaled(p, -step, self.prox(scaled(1 / step, p), 1 / step))

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        """minᵥ φ(v) + curvature·‖v − u‖²/2, whose gradient is `dual_prox(curvature·u, curvature)`."""
        # At the minimiser, derivatives with respect to parameters need not pass through it.
        nearest = jax.lax.stop_gradient(self.prox(u, 1 / curvature))
        gap = scaled(jnp.sqrt(curvature), add_scaled(u, -1, nearest))
        return self.value(nearest) + squared_norm(gap) / 2


class Norm(Penalty):
    """Σᵢ weightᵢ·‖uᵢ‖₂, where uᵢ gathers the entries along `axes` and, if `joint`, a whole tuple."""

    weight: Array
    axes: Shape = eqx.field(static=True, default=())
    joint: bool = eqx.field(static=True, default=True)

    def _per_group(self, function: Callable[[Field], Any], u: Field) -> Any:
        return function(u) if self.joint else jax.tree.map(function, u)

    def _squared_lengths(self, u: Field) -> Array:
        return total(jnp.sum(part**2, self.axes, keepdims=True) for part in jax.tree.leaves(u))

    def _sum_over_lengths(self, function: Callable[[Array], Array], u: Field) -> Scalar:
        def group_sum(group: Field) -> Scalar:
            if isinstance(group, jax.Array) and not self.axes:
                return jnp.sum(function(jnp.abs(group)))
            return jnp.sum(function(jnp.sqrt(self._squared_lengths(group))))

        return total(jax.tree.leaves(self._per_group(group_sum, u)))

    def _project(self, u: Field, radius: Array) -> Field:
        def onto_ball(group: Field) -> Field:
            if isinstance(group, jax.Array) and not self.axes:
                return jnp.clip(group, -radius, radius)
            squared = jnp.maximum(self._squared_lengths(group), jnp.finfo(radius.dtype).tiny)
            return scaled(jnp.minimum(radius * jax.lax.rsqrt(squared), 1), group)

        return self._per_group(onto_ball, u)

    def value(self, u: Field) -> Scalar:
        return self._sum_over_lengths(lambda lengths: self.weight * lengths, u)

    def prox(self, u: Field, step: ArrayLike) -> Field:
        return add_scaled(u, -1, self._project(u, step * self.weight))

    def dual_prox(self, p: Field, step: ArrayLike) -> Field:
        return self._project(p, self.weight)

    def stiffness(self) -> Array:
        return self.weight**2

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        knee = self.weight / jnp.where(curvature > 0, curvature, 1)

        def huber(lengths: Array) -> Array:
            # The envelope's own minimiser, through which no derivative needs to pass.
            below = jax.lax.stop_gradient(jnp.minimum(lengths, knee))
            return curvature * below**2 / 2 + self.weight * (lengths - below)

        return self._sum_over_lengths(huber, u)


class Square(Penalty):
    """weight·‖u − centre‖² / 2."""

    weight: Array
    centre: Array
    smooth: ClassVar[bool] = True

    def value(self, u: Field) -> Scalar:
        parts = jax.tree.leaves(u)
        return total(jnp.sum(self.weight * (part - self.centre) ** 2) for part in parts) / 2

    def grad(self, u: Field) -> Field:
        return jax.tree.map(lambda part: self.weight * (part - self.centre), u)

    def prox(self, u: Field, step: ArrayLike) -> Field:
        return add_scaled(u, -step / (1 + step * self.weight), self.grad(u))

    def stiffness(self) -> Array:
        return self.weight


class Term(eqx.Module):
    """φ(Lx)."""

    penalty: Penalty
    operator: Operator

    def value(self, x: Array) -> Scalar:
        return self.penalty.value(self.operator(x))

    def grad(self, x: Array) -> Array:
        """The gradient, for a smooth penalty."""
        assert isinstance(self.penalty, Square)
        return self.operator.adjoint(self.penalty.grad(self.operator(x)))

    def curvature(self) -> Gram:
        """The Hessian, for a smooth penalty."""
        assert isinstance(self.penalty, Square)
        return self.operator._pull_back(Gram(self.penalty.weight))
