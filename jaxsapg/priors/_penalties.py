"""Convex functions φ with a closed-form proximal map: the pieces that priors are made of."""

import abc
from typing import ClassVar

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
    """Σᵢ weightᵢ·‖uᵢ‖₂, where uᵢ gathers the members of a tuple and the entries along `axes`."""

    weight: Array
    axes: Shape = eqx.field(static=True, default=())

    def _squared_lengths(self, u: Field) -> Array:
        return total(jnp.sum(part**2, self.axes, keepdims=True) for part in jax.tree.leaves(u))

    def value(self, u: Field) -> Scalar:
        squared = self._squared_lengths(u)
        lengths = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)
        return jnp.sum(self.weight * lengths)

    def prox(self, u: Field, step: ArrayLike) -> Field:
        return add_scaled(u, -1, self._project(u, step * self.weight))

    def dual_prox(self, p: Field, step: ArrayLike) -> Field:
        return self._project(p, self.weight)

    def _project(self, u: Field, radius: Array) -> Field:
        if isinstance(u, jax.Array) and not self.axes:
            return jnp.clip(u, -radius, radius)
        squared = jnp.maximum(self._squared_lengths(u), jnp.finfo(radius.dtype).tiny)
        return scaled(jnp.minimum(radius * jax.lax.rsqrt(squared), 1), u)

    def stiffness(self) -> Array:
        return self.weight**2

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        lengths = jnp.sqrt(self._squared_lengths(u))
        knee = self.weight / jnp.where(curvature > 0, curvature, 1)
        quadratic, linear = curvature * lengths**2 / 2, self.weight * (lengths - knee / 2)
        return jnp.sum(jnp.where(lengths < knee, quadratic, linear))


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
