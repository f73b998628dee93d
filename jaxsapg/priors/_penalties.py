"""The pieces that priors are made of: functions φ, and terms φ(Lx)."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Real, add_scaled, scaled, squared_norm, total
from jaxsapg.operators import Gram, Operator

# An array, or a tuple of fields.
Field = Any


class Penalty(eqx.Module):
    """A convex function φ of an array or of a tuple of arrays, known through its proximal map."""

    @abc.abstractmethod
    def value(self, u: Field) -> Scalar: ...

    def prox(self, u: Field, step: Real) -> Field:
        """argminᵥ φ(v) + ‖v − u‖² / (2·step)."""
        raise ValueError("this prior has no proximal map")

    def stiffness(self) -> Array | None:
        """1 / (typical size of u under exp(−φ))², or None if φ sets no scale."""
        return None

    def monitored(self, u: Field) -> Scalar:
        """The value as a chain's trace records it: finite, and cheap enough for every step."""
        return self.value(u)

    def dual_prox(self, p: Field, step: Real) -> Field:
        """The proximal map of the convex conjugate of φ, by Moreau's identity."""
        return add_scaled(p, -step, self.prox(scaled(1 / step, p), 1 / step))

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        """minᵥ φ(v) + curvature·‖v − u‖²/2."""
        # At the minimiser, derivatives with respect to parameters need not pass through it.
        nearest = jax.lax.stop_gradient(self.prox(u, 1 / curvature))
        gap = scaled(jnp.sqrt(curvature), add_scaled(u, -1, nearest))
        return self.value(nearest) + squared_norm(gap) / 2

    def envelope_grad(self, u: Field, curvature: Array) -> Field:
        return self.dual_prox(scaled(curvature, u), curvature)

    # What a primal-dual solver keeps for this penalty. For most it is the multiplier p alone.

    def dual_start(self, u: Field) -> Any:
        return jax.tree.map(jnp.zeros_like, u)

    def dual_step(self, dual: Any, u: Field, rho: Scalar) -> Any:
        return self.dual_prox(add_scaled(dual, rho, u), rho)

    def multiplier(self, dual: Any) -> Field:
        return dual


class Smooth(Penalty):
    """A φ with a Lipschitz gradient, which needs neither smoothing nor splitting."""

    @abc.abstractmethod
    def grad(self, u: Field) -> Field: ...

    @abc.abstractmethod
    def curvature(self) -> Gram:
        """An upper bound on the Hessian."""


class Square(Smooth):
    """Σ weight·(u − centre)² / 2."""

    weight: Array
    centre: Array

    def value(self, u: Field) -> Scalar:
        parts = jax.tree.leaves(u)
        return total(jnp.sum(self.weight * (part - self.centre) ** 2) for part in parts) / 2

    def grad(self, u: Field) -> Field:
        return jax.tree.map(lambda part: self.weight * (part - self.centre), u)

    def curvature(self) -> Gram:
        return Gram(self.weight)

    def prox(self, u: Field, step: Real) -> Field:
        return add_scaled(u, -step / (1 + step * self.weight), self.grad(u))


class Term(eqx.Module):
    """φ(Lx)."""

    penalty: Penalty
    operator: Operator

    @property
    def smooth(self) -> bool:
        return isinstance(self.penalty, Smooth)

    def value(self, x: Array) -> Scalar:
        return self.penalty.value(self.operator(x))

    def grad(self, x: Array) -> Array:
        assert isinstance(self.penalty, Smooth)
        return self.operator.adjoint(self.penalty.grad(self.operator(x)))

    def curvature(self) -> Gram:
        assert isinstance(self.penalty, Smooth)
        return self.operator._pull_back(self.penalty.curvature())
