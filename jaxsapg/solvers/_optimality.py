"""How far a point is from the minimiser, whatever the length of a solver's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from jaxsapg._core.arrays import inner, length, reciprocal, squared_norm, total
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.solvers._splitting import STEPS_PER_CHECK, sorted_terms


class _Search(NamedTuple):
    rest: Array
    direction: Array
    weight: Scalar
    # Bounds on the squared distance.
    lower: Scalar
    upper: Scalar
    done: Array


def distance(model: Model, x: Array, subgradient: Array, aim: Scalar, budget: Array) -> Scalar:
    """An upper bound on the root mean square distance, in posterior standard deviations.

    For a subgradient r that is √(rᵀ(H + μ)⁻¹r / d), with H the Hessian of the smooth terms and μ
    the prior's stiffness. Conjugate gradients tighten it until it is clear on which side of `aim`
    it lies. They are needed since in low noise r is mostly rounding error, amplified by H.
    """
    parts: tuple[Any, ...] = (
        model.likelihood.majorant(x) or model.likelihood,
        *sorted_terms(model)[0],
    )
    _, hessian_times = jax.linearize(lambda at: total(part.grad(at) for part in parts), x)
    floor = _stiffness(model, x)
    bound = total(part.curvature() for part in parts)
    rounding = (STEPS_PER_CHECK * jnp.finfo(x.dtype).eps) ** 2 * (
        jnp.sqrt(bound.largest) * length(x)
    ) ** 2
    allowed = aim**2 * x.size + rounding

    def is_open(now: _Search) -> Bool[Array, ""]:
        return (now.lower <= allowed) & (now.upper > allowed) & (now.done < budget)

    def advance(now: _Search) -> _Search:
        eased = (bound + Gram(floor)).times(now.rest, reciprocal)
        weight = inner(now.rest, eased)
        direction = eased + weight * reciprocal(now.weight) * now.direction
        image = hessian_times(direction) + floor * direction
        stride = weight * reciprocal(inner(direction, image))
        rest, lower = now.rest - stride * image, now.lower + stride * weight
        upper = jnp.fmin(now.upper, lower + squared_norm(rest) / floor)
        return _Search(rest, direction, weight, lower, upper, now.done + 1)

    zero, upper = jnp.zeros(()), squared_norm(subgradient) / floor
    first = _Search(subgradient, jnp.zeros_like(x), zero, zero, upper, jnp.zeros_like(budget))
    last = jax.lax.while_loop(is_open, advance, first)
    return jnp.sqrt(jnp.maximum(last.upper - rounding, 0) / x.size)


def _stiffness(model: Model, x: Array) -> Scalar:
    """The prior's curvature, or if it gives no scale, that of a law as wide as x is large."""
    smooth, rough = sorted_terms(model)
    scales = [term.curvature().largest for term in smooth] + [
        jnp.mean(stiffness) * term.operator.gram().largest
        for term in rough
        if (stiffness := term.penalty.stiffness()) is not None
    ]
    own, size = sum(scales, jnp.zeros(())), (length(x) / x.size**0.5) ** 2
    return jnp.where(own > 0, own, 1 / jnp.where(size > 0, size, 1))
