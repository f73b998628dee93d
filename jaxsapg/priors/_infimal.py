"""The penalty behind total generalised variation, which has a hidden field to minimise over."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import add_scaled, length, reciprocal, scaled
from jaxsapg._core.modules import replace
from jaxsapg.operators import Complex, Operator
from jaxsapg.priors._norm import Norm
from jaxsapg.priors._penalties import Field, Penalty

# The value takes this many rounds of that many iterations.
_ROUNDS, _ROUND = 60, 5
# How much larger the solver's penalty is on Jw than on u − w; J shrinks a smooth field.
_SECOND_PENALTY = 2.0


class _Dual(NamedTuple):
    first: Field
    second: Field
    hidden: Field


class InfimalConvolution(Penalty):
    """φ(u) = min over w of first(u − w) + second(Jw), where J differences each part of w."""

    first: Norm
    second: Norm
    differences: Operator
    iterations: int = eqx.field(static=True)

    def value(self, u: Field) -> Scalar:
        fixed, field = jax.lax.stop_gradient((self, u))
        size = length(field) / math.sqrt(sum(part.size for part in jax.tree.leaves(u)))
        # The multipliers have the size of the weights, and w that of u.
        rho = jnp.sqrt(fixed.stiffness()) / jnp.where(size > 0, size, 1)

        def improve(_: int, now: tuple[_Dual, Field, Scalar]) -> tuple[_Dual, Field, Scalar]:
            dual, best, least = now
            dual = jax.lax.fori_loop(0, _ROUND, lambda _, at: fixed.dual_step(at, field, rho), dual)
            value = fixed.value_with(field, dual.hidden)  # it does not fall steadily
            best = jax.tree.map(lambda a, b: jnp.where(value < least, a, b), dual.hidden, best)
            return dual, best, jnp.minimum(value, least)

        start = self.dual_start(field)
        first = (start, start.hidden, fixed.value_with(field, start.hidden))
        return self.value_with(u, jax.lax.fori_loop(0, _ROUNDS, improve, first)[1])

    def value_with(self, u: Field, hidden: Field) -> Scalar:
        w = jax.lax.stop_gradient(hidden)
        return self.first.value(add_scaled(u, -1, w)) + self.second.value(self.jacobian(w))

    def stiffness(self) -> Array:
        # Once the first weight is large, w follows u and the second weight alone sets the scale.
        return jnp.minimum(self.first.stiffness(), 2 * self.second.stiffness())

    def monitored(self, u: Field) -> Scalar:
        return self.value_with(u, self._rounded_hidden(u, self.stiffness()))

    def envelope(self, u: Field, curvature: Array) -> Scalar:
        """With both norms rounded, at the same knee in units of their weights."""
        w = self._rounded_hidden(u, curvature)
        rest = self.second.envelope(self.jacobian(w), self.second_curvature(curvature))
        return self.first.envelope(add_scaled(u, -1, w), curvature) + rest

    def envelope_grad(self, u: Field, curvature: Array) -> Field:
        w = self._rounded_hidden(u, curvature)
        return self.first.envelope_grad(add_scaled(u, -1, w), curvature)

    def refined(self) -> Penalty:
        # Ten steps leave a quarter of a smooth field's error, and thirty leave 0.3 %.
        return replace(self, iterations=3 * self.iterations)

    def dual_start(self, u: Field) -> _Dual:
        zeros = jax.tree.map(jnp.zeros_like, u)
        return _Dual(zeros, self.jacobian(zeros), zeros)

    def dual_step(self, dual: _Dual, u: Field, rho: Scalar) -> _Dual:
        # ‖u − w‖² ≤ 2‖u‖² + 2‖w‖², so half the penalty keeps the solver's metric in x a bound.
        first_rho, second_rho = rho / 2, rho * _SECOND_PENALTY
        metric = rho + second_rho * self.differences.gram().largest
        move = scaled(1 / metric, add_scaled(dual.first, -1, self.divergence(dual.second)))
        ahead = add_scaled(dual.hidden, 2, move)
        return _Dual(
            self.first.dual_step(dual.first, add_scaled(u, -1, ahead), first_rho),
            self.second.dual_step(dual.second, self.jacobian(ahead), second_rho),
            add_scaled(dual.hidden, 1, move),
        )

    def multiplier(self, dual: _Dual) -> Field:
        return dual.first

    def on_parts(self, ndim: int) -> Penalty:
        norms = self.first.on_parts(ndim), self.second.on_parts(ndim)
        return InfimalConvolution(*norms, Complex(self.differences).on_parts, self.iterations)

    def jacobian(self, w: Field) -> Field:
        return tuple(self.differences(part) for part in w)

    def divergence(self, q: Field) -> Field:
        return tuple(self.differences.adjoint(part) for part in q)

    def second_curvature(self, curvature: Array) -> Array:
        return curvature * (self.second.stiffness() * reciprocal(self.stiffness()))

    def _rounded_hidden(self, u: Field, curvature: Array) -> Field:
        """Accelerated descent from w = 0. A fixed number of steps keeps it a function of θx."""
        fixed, u, curvature = jax.lax.stop_gradient((self, u, curvature))
        bend = fixed.second_curvature(curvature)
        largest = curvature + bend * fixed.differences.gram().largest
        root = jnp.sqrt(curvature / largest)

        def descend(_: int, pair: tuple[Field, Field]) -> tuple[Field, Field]:
            w, ahead = pair
            pull = fixed.first.envelope_grad(add_scaled(u, -1, ahead), curvature)
            push = fixed.divergence(fixed.second.envelope_grad(fixed.jacobian(ahead), bend))
            new = add_scaled(ahead, 1 / largest, add_scaled(pull, -1, push))
            return new, add_scaled(new, (1 - root) / (1 + root), add_scaled(new, -1, w))

        zeros = jax.tree.map(jnp.zeros_like, u)
        return jax.lax.fori_loop(0, self.iterations, descend, (zeros, zeros))[0]
