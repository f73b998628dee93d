"""The pieces that priors are made of: simple functions φ."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import (
    Real,
    abs2,
    add_scaled,
    joined,
    lifted,
    parts_of,
    scaled,
    squared_norm,
    total,
)
from jaxsapg._core.printing import Printed
from jaxsapg.operators import Gram

# An array, or a tuple of fields.
Field = Any


class Penalty(Printed):
    """A convex function φ of an array or of a tuple of arrays. It needs `value` and `prox`."""

    is_constraint: ClassVar[bool] = False
    """Whether φ is 0 on a set and infinite outside, so that `prox` projects."""

    @property
    def is_curved(self) -> bool:
        """Whether φ bends away from its corners too, as |u|^1.5 does and a norm does not."""
        return False

    @abc.abstractmethod
    def value(self, u: Field) -> Scalar:
        """φ(u), without units."""

    def prox(self, u: Field, step: Real) -> Field:
        """argminᵥ φ(v) + ‖v − u‖² / (2·step)."""
        raise ValueError(f"{type(self).__name__} has no proximal map; give it a `prox`")

    def stiffness(self) -> Array | None:
        """1 / (typical size of u under exp(−φ))²: θ² for θ·|u|.

        It scales the smoothing and ADMM's penalty. Default: None, and the data set both.
        """
        return None

    def monitored(self, u: Field) -> Scalar:
        """The value as traces and scores take it: finite, and cheap enough for every step."""
        return jnp.zeros(()) if self.is_constraint else self.value(u)

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        """minᵥ φ(v) + curvature·‖v − u‖²/2, differentiable in the parameters of φ."""
        # At the minimiser, derivatives with respect to parameters need not pass through it.
        nearest = jax.lax.stop_gradient(self.prox(u, 1 / curvature))
        gap = scaled(jnp.sqrt(curvature), add_scaled(u, -1, nearest))
        return self.monitored(nearest) + squared_norm(gap) / 2

    def envelope_grad(self, u: Field, curvature: Array) -> Field:
        """The gradient of `envelope` in u."""
        return scaled(curvature, add_scaled(u, -1, self.prox(u, 1 / curvature)))

    def refined(self) -> "Penalty":
        """If its envelope is only approximate, a copy that is close enough for an unbiased θ."""
        return self

    def inset(self, distance: Array) -> "Penalty | None":
        """Of bounds on each entry, the same moved inwards by this much; otherwise None."""
        return None

    def dual_start(self, u: Field) -> Any:
        """What a primal-dual solver keeps for φ. Default: its multiplier p alone, from 0."""
        return jax.tree.map(jnp.zeros_like, u)

    def dual_step(self, dual: Any, u: Field, rho: Scalar) -> Any:
        """The next of that: the proximal map of ρφ* at p + ρu."""
        return self.envelope_grad(add_scaled(u, 1 / rho, dual), rho)

    def multiplier(self, dual: Any) -> Field:
        """The p within it."""
        return dual

    def on_parts(self, ndim: int) -> "Penalty":
        """φ of complex arrays with this many axes, as a function of their two parts.

        Default: its methods are given complex arrays.
        """
        return _OnParts(self)


class SmoothPenalty(Penalty):
    """A φ with a Lipschitz gradient, convex or not. It needs `value` and `curvature`."""

    def grad(self, u: Field) -> Field:
        """∇φ(u)."""
        return jax.tree.map(jnp.conj, jax.grad(self.value)(u))

    def on_parts(self, ndim: int) -> Penalty:
        return _SmoothOnParts(self)

    @abc.abstractmethod
    def curvature(self) -> Gram:
        """An upper bound on the Hessian, which is `exact` only if φ is quadratic."""


class _OnParts(Penalty):
    penalty: Penalty

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return self.penalty.is_constraint

    def value(self, u: Field) -> Scalar:
        return self._real(self.penalty.value(joined(u)))

    def monitored(self, u: Field) -> Scalar:
        return self._real(self.penalty.monitored(joined(u)))

    def prox(self, u: Field, step: Real) -> Field:
        return parts_of(self.penalty.prox(joined(u), step))

    def stiffness(self) -> Array | None:
        return self.penalty.stiffness()

    def _real(self, value: Scalar) -> Scalar:
        if jnp.iscomplexobj(value):
            raise ValueError("the prior's energy of a complex signal must be real; use jnp.abs")
        return value


class _SmoothOnParts(_OnParts, SmoothPenalty):
    penalty: SmoothPenalty

    def grad(self, u: Field) -> Field:
        return parts_of(self.penalty.grad(joined(u)))

    def curvature(self) -> Gram:
        return Gram(self.penalty.curvature().largest, exact=False)


def refuse_complex(name: str) -> NoReturn:
    raise ValueError(f"{name} is for real signals; leave it out, or give the operator dtype=float")


class Square(SmoothPenalty):
    """Σ weight·(u − centre)² / 2."""

    weight: Array
    centre: Array

    def value(self, u: Field) -> Scalar:
        parts = jax.tree.leaves(u)
        return total(jnp.sum(self.weight * abs2(part - self.centre)) for part in parts) / 2

    def grad(self, u: Field) -> Field:
        return jax.tree.map(lambda part: self.weight * (part - self.centre), u)

    def curvature(self) -> Gram:
        return Gram(self.weight)

    def prox(self, u: Field, step: Real) -> Field:
        return add_scaled(u, -step / (1 + step * self.weight), self.grad(u))

    def on_parts(self, ndim: int) -> Penalty:
        centre = self.centre.reshape((1,) * (ndim - self.centre.ndim) + self.centre.shape)
        return Square(lifted(self.weight, ndim + 1), parts_of(centre))
