"""TGV as Vidal et al. (2020) compute it: by a fixed number of steps of one primal-dual method.

Those steps stop far from the proximal point, so the weights of their Table 5 depend on the method.
It is Chambolle and Pock's, over-relaxed as in the code of Condat's that they cite, on the form
minᵣ θ·Σ‖rᵢ‖ + θ₂·Σ‖J(Dx − r)ᵢ‖.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxsapg as js

Field = tuple[jax.Array, ...]
# For pixels in [0, 1]. The squared norm of (x, r) ↦ J(Dx − r) is at most 72.
_PRIMAL_STEP, _RELAXATION = 0.01, 1.99
_DUAL_STEP = 1 / (72 * _PRIMAL_STEP)


def _difference(u: jax.Array, axis: int) -> jax.Array:
    return js.operators.Gradient(u.shape, axes=[axis])(u)[0]


def _adjoint(u: jax.Array, axis: int) -> jax.Array:
    return js.operators.Gradient(u.shape, axes=[axis]).adjoint((u,))


def _bend(x: jax.Array, r: Field) -> Field:
    """J(Dx − r). J differences each part backwards along its own axis, so that JD is centred."""
    down, across = (_difference(x, axis) - part for axis, part in enumerate(r))
    return -_adjoint(down, 0), _difference(down, 1), -_adjoint(across, 1), _difference(across, 0)


def _pull(p: Field) -> Field:
    """Jᵀp."""
    return _adjoint(p[1], 1) - _difference(p[0], 0), _adjoint(p[3], 0) - _difference(p[2], 1)


def _clipped(u: Field, radius: jax.Array) -> Field:
    factor = radius * jax.lax.rsqrt(jnp.maximum(sum(part**2 for part in u), radius**2))
    return tuple(factor * part for part in u)


def _length(u: Field) -> jax.Array:
    return jnp.sum(jnp.sqrt(sum(part**2 for part in u)))


def _moved(u: Any, towards: Any, share: float) -> Any:
    return jax.tree.map(lambda old, new: old + share * (new - old), u, towards)


class _Point(NamedTuple):
    x: jax.Array
    r: Field


def _solved(y: jax.Array, first: jax.Array, second: jax.Array, iterations: int) -> _Point:
    """Towards the minimiser of ‖x − y‖²/2 + first·Σ‖rᵢ‖ + second·Σ‖J(Dx − r)ᵢ‖."""

    def iterate(_: int, state: tuple[_Point, _Point, Field]) -> tuple[_Point, _Point, Field]:
        # The point is half way from the anchor to `beyond`. Carrying it would cost XLA copies.
        anchor, beyond, p = state
        ascent = tuple(a + _DUAL_STEP * b for a, b in zip(p, _bend(*beyond), strict=True))
        p = _moved(p, _clipped(ascent, second), _RELAXATION)
        anchor = _moved(anchor, beyond, _RELAXATION / 2)
        pull = _pull(p)
        x = anchor.x + _PRIMAL_STEP * (y - _adjoint(pull[0], 0) - _adjoint(pull[1], 1))
        r = tuple(a + _PRIMAL_STEP * b for a, b in zip(anchor.r, pull, strict=True))
        shrunk = jax.tree.map(jnp.subtract, r, _clipped(r, _PRIMAL_STEP * first))
        return anchor, _moved(anchor, _Point(x / (1 + _PRIMAL_STEP), shrunk), 2), p

    zeros = jnp.zeros_like(y)
    # From p = 0, the first iteration leaves this point where it is.
    start = _Point(y, (zeros,) * 2)
    anchor, beyond, _ = jax.lax.fori_loop(1, iterations, iterate, (start, start, (zeros,) * 4))
    return _moved(anchor, beyond, 0.5)


class _Energy(js.priors.Penalty):
    prior: "PublishedTGV"

    def prox(self, u: jax.Array, step: Any) -> jax.Array:
        return self.prior.solved(u, step).x

    def value(self, u: jax.Array) -> jax.Array:
        point = jax.lax.stop_gradient(self.prior).solved(u, self.prior.width)
        return self.prior.theta * _length(point.r) + self.prior.theta2 * _length(_bend(*point))


class PublishedTGV(js.priors.Prior):
    """Its energy is read off its proximal point for the step `width`, which is MYULA's λ."""

    theta: Any
    theta2: Any
    width: jax.Array
    iterations: int = eqx.field(static=True)

    def terms(self, shape: tuple[int, ...]) -> tuple[js.priors.Term, ...]:
        return (js.priors.Term(_Energy(self), js.operators.Identity(shape)),)

    def solved(self, y: jax.Array, step: Any) -> _Point:
        return _solved(y, step * self.theta, step * self.theta2, self.iterations)
