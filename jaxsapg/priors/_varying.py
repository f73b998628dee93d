"""Total variation whose weight varies from place to place."""

from __future__ import annotations

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Shape, as_float, as_shape, logarithm, split_axes, total
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    find_unknowns,
    is_unknown,
    positive_parameter,
    require_known,
    with_defaults,
)
from jaxsapg.operators import Gradient
from jaxsapg.priors._base import Prior, TwiceOnParts
from jaxsapg.priors._norm import Norm
from jaxsapg.priors._term import Term
from jaxsapg.priors._total_variation import TotalVariation


class VaryingTotalVariation(Prior):
    """Total variation with a weight that varies across the picture.

    Σᵢ θᵢ·‖(Dx)ᵢ‖₂, with a smooth map of weights: for a scene that is smooth only in parts. log θ is
    interpolated linearly between knots. It has a Gaussian prior of its own, under which
    neighbouring knots differ by about `variation`, and `estimate` finds the map's posterior mode.
    log Z is taken as −Σᵢ log θᵢ, which is exact for an even map and on a line.

    Args:
        theta: θ at the knots, in 1 / (units of x). Default: unknown.
        cell: The greatest distance between knots, in pixels. The first and last lie on the borders.
        variation: The standard deviation of the step in log θ from a knot to the next. With more,
            θ grows without need where the scene is flat, and settles slowly.
        channel_axis: An axis of channels that share their edges and their map.
    """

    theta: Parameter
    variation: Scalar
    cell: int = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        *,
        cell: int = 16,
        variation: float = 0.1,
        channel_axis: int | None = None,
    ):
        check_count("cell", cell)
        check_positive("variation", variation)
        self.theta, self.variation = positive_parameter("theta", theta), as_float(variation)
        self.cell, self.channel_axis = cell, channel_axis

    def weights(self, shape: Shape) -> Array:
        """The map θᵢ for a signal of this shape; along any axis of channels it has length 1."""
        require_known(self)
        return jnp.exp(self._interpolated(logarithm(self.theta), as_shape(shape)))

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        channels, space = split_axes(self.channel_axis, len(shape))
        return (Term(Norm(self.weights(shape), channels), Gradient(shape, axes=space)),)

    def log_normaliser(self, shape: Shape) -> Scalar:
        """With the energy of the map's own prior."""
        logs = self._at_knots(logarithm(self.theta), shape)
        steps = total(jnp.sum(jnp.diff(logs, axis=axis) ** 2) for axis in range(logs.ndim))
        return steps / (2 * self.variation**2) - self._counted(logs, shape)

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(replace(self, theta=None))

    def is_homogeneous(self) -> ArrayLike:
        return True

    def on_parts(self) -> Prior:
        # Its log Z is doubled, and the map's own prior must not be.
        return TwiceOnParts(replace(self, variation=self.variation * math.sqrt(2)))

    def with_starts(self, x: Array) -> Self:
        if not is_unknown(self.theta):
            return self
        even = TotalVariation(channel_axis=self.channel_axis).with_starts(x).theta.initial
        theta = with_defaults(self.theta, initial=even)
        theta = replace(theta, initial=self._at_knots(theta.initial, x.shape))
        counts = jax.grad(lambda at: self._counted(at, x.shape))(theta.initial)
        # The map's prior is stiffest where knots alternate.
        information = counts + 4 * counts.ndim / self.variation**2
        return replace(self, theta=with_defaults(theta, information=information))

    def _counted(self, values: Array, shape: Shape) -> Scalar:
        """The sum of the interpolated values over the directions in which the energy grows."""
        gradient = Gradient(shape, axes=split_axes(self.channel_axis, len(shape))[1])
        return gradient.matrix_rank() * jnp.mean(self._interpolated(values, shape))

    def _at_knots(self, values: Array, shape: Shape) -> Array:
        space = split_axes(self.channel_axis, len(shape))[1]
        knots = tuple(math.ceil((shape[axis] - 1) / self.cell) + 1 for axis in space)
        if values.shape not in ((), knots):
            raise ValueError(
                f"theta has shape {values.shape}, but cells of {self.cell} pixels on a signal of "
                f"{shape} have {knots} knots"
            )
        return jnp.broadcast_to(values, knots)

    def _interpolated(self, values: Array, shape: Shape) -> Array:
        channels, space = split_axes(self.channel_axis, len(shape))
        field = self._at_knots(values, shape)
        for axis, count in zip(space, field.shape, strict=True):
            places = np.linspace(0, count - 1, shape[axis])
            hats = np.maximum(1 - abs(places - np.arange(count)[:, None]), 0)
            field = jnp.tensordot(field, as_float(hats), (0, 0), precision="highest")
        return jnp.expand_dims(field, channels)
