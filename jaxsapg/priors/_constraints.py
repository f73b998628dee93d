"""Bounds on the signal."""

from __future__ import annotations

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float, concrete, lifted
from jaxsapg._core.checks import check_spans
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.operators import Identity
from jaxsapg.priors._base import Prior
from jaxsapg.priors._penalties import Penalty, refuse_complex
from jaxsapg.priors._term import Term


class Interval(Penalty):
    """0 where lower ≤ u ≤ upper, and infinite elsewhere."""

    lower: Array
    upper: Array
    is_constraint: ClassVar[bool] = True

    def value(self, u: Array) -> Scalar:
        return jnp.where(jnp.all((u >= self.lower) & (u <= self.upper)), 0, jnp.inf)

    def prox(self, u: Array, step: Real) -> Array:
        return jnp.clip(u, self.lower, self.upper)

    def envelope(self, u: Array, curvature: Array) -> Scalar:
        return jnp.sum(curvature * (u - self.prox(u, 1.0)) ** 2) / 2  # the bounds may move too

    def on_parts(self, ndim: int) -> Penalty:
        refuse_complex("a bound, such as Box or that of Poisson noise,")

    def inset(self, distance: Array) -> "Interval":
        distance = jnp.minimum(distance, (self.upper - self.lower) / 2)
        return Interval(self.lower + distance, self.upper - distance)


class Box(Prior):
    """Bounds on the signal.

    lower ≤ x ≤ upper, in the units of x. Add it to a prior: `TotalVariation() + Box(0, 1)`. MAP
    estimates and `proximal_mala` obey it exactly. The other samplers put a soft wall in its place,
    unless told to `reflect`.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf):
        self.lower, self.upper = as_float(lower), as_float(upper)
        ordered = concrete(self.lower < self.upper)
        if ordered is not None and not np.all(ordered):
            raise ValueError(f"lower ({lower}) must be below upper ({upper})")

    def log_normaliser(self, shape: Shape) -> Scalar:
        return jnp.zeros(())

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(self)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        check_spans(shape, lower=self.lower, upper=self.upper)
        lower, upper = (lifted(bound, len(shape)) for bound in (self.lower, self.upper))
        return (Term(Interval(lower, upper), Identity(shape)),)


class NonNegative(Box):
    """Non-negativity. Added to a homogeneous prior, it leaves the closed form of log Z intact."""

    is_cone: ClassVar[bool] = True

    def __init__(self) -> None:
        super().__init__(0.0)
