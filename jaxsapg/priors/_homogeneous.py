"""Priors whose log Z follows from a change of scale."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float, as_shape, logarithm
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    at_starts,
    find_unknowns,
    is_unknown,
    require_known,
    with_defaults,
)
from jaxsapg.priors._base import OnParts, Prior


class Homogeneous(Prior):
    """The base class of priors with one weight and a closed-form normalising constant.

    θ·g(x) with g(tx) = tᵅ·g(x), for which log Z = −(d/α)·log θ + constant. Here d counts the
    directions along which g grows. A vector θ weights each part of g. A subclass needs `terms`,
    with one term; unless α = 1, it overrides `mean_energy` too.

    Attributes:
        theta: θ, or an `Unknown`, which needs no start.
    """

    theta: Parameter

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        require_known(self)
        return -jnp.sum(self.mean_energy(as_shape(shape)) * logarithm(self.theta))

    def has_normaliser(self, shape: Shape) -> bool:
        # The constant depends on whatever else g is made of.
        return super().has_normaliser(shape) and not find_unknowns(replace(self, theta=None))

    def is_homogeneous(self) -> ArrayLike:
        return True

    def on_parts(self) -> Prior:
        return _OnParts(self)

    def mean_energy(self, shape: Shape) -> Real:
        """d/α: the prior mean of θ·g(x). Default: the rank of the term's operator."""
        (term,) = self.terms(shape)
        return term.operator.matrix_rank()

    def with_starts(self, x: Array) -> Self:
        if not is_unknown(self.theta):
            return self
        unit = at_starts(replace(self, theta=jnp.ones(())))
        count = as_float(unit.mean_energy(x.shape))

        def energy(theta: Array) -> Scalar:
            (term,) = replace(unit, theta=theta).terms(x.shape)
            return term.penalty.monitored(term.operator(x))

        size = jax.grad(energy)(jnp.ones_like(count))
        start = jnp.where(size > 0, count / size, 1)
        theta = with_defaults(self.theta, initial=start, information=count)
        return replace(
            self, theta=replace(theta, initial=jnp.broadcast_to(theta.initial, count.shape))
        )


class _OnParts(OnParts):
    """The imaginary part brings as many directions again."""

    prior: Homogeneous

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        real = self.prior.log_normaliser(shape[1:])
        imaginary = Homogeneous.log_normaliser(self.prior, shape[1:])
        return None if real is None or imaginary is None else real + imaginary

    def has_normaliser(self, shape: Shape) -> bool:
        return self.prior.has_normaliser(shape[1:])
