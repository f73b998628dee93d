"""Independent Gaussian noise."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, abs2, reciprocal
from jaxsapg._core.checks import check_broadcasts, check_finite
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    is_unknown,
    positive_parameter,
    require_known,
    start_of,
    with_defaults,
)
from jaxsapg.likelihoods._baseline import knots_for, through_knots
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Basis, Gram, Operator


class Gaussian(Observation):
    """Independent Gaussian noise.

    y = Ax + b + σ·noise, so f(x) = ‖y − Ax − b‖² / 2σ².

    Args:
        y: The data.
        operator: A. Default: the identity.
        sigma: The standard deviation σ of the noise, in the units of y; of complex data, that of
            the real part and of the imaginary part. An array that broadcasts to y gives each
            measurement its own, and may be unknown too. Default: one unknown number.
        background: The baseline b, in the units of y: a number, an array that broadcasts to y, or
            `Unknown()`. Default: none. To be told apart from x, it needs a prior that fixes the
            level of x, as one of sparse entries does and total variation does not.
        knot_spacing: For a baseline that drifts, the most samples between the knots of a cubic
            spline; `background` then holds its values there. One for each axis of y may be given:
            `math.inf` where b is constant, and 1 where each index has its own.
    """

    sigma: Parameter
    background: Parameter = None
    _knots: Shape | None = eqx.field(static=True, default=None)
    takes_complex: ClassVar[bool] = True

    def __init__(
        self,
        y: ArrayLike,
        operator: Operator | None = None,
        sigma: ArrayLike | Unknown | None = None,
        *,
        background: ArrayLike | Unknown | None = None,
        knot_spacing: float | Iterable[float] | None = None,
    ):
        super().__init__(y, operator)
        self.sigma = positive_parameter("sigma", sigma)
        if (known := start_of(self.sigma)) is not None:
            check_broadcasts("sigma", known, self.y.shape)
        if background is None and knot_spacing is not None:
            raise ValueError("knot_spacing is that of a baseline; pass background=Unknown() too")
        self._knots = None if knot_spacing is None else knots_for(knot_spacing, self.y.shape)
        self.background = None if background is None else self._checked_background(background)

    def _checked_background(self, given: ArrayLike | Unknown) -> Parameter:
        if is_unknown(given) and start_of(given) is None:
            # Most of a sparse signal's data lie on the baseline, which may be negative.
            seen = (
                self.y.real
                if self.observed is None
                else jnp.where(self.observed, self.y.real, jnp.nan)
            )
            given = replace(given, initial=jnp.nanmedian(seen), scale="linear")
        value = array_parameter("background", given)
        check_finite("background", start := start_of(value))
        check_broadcasts("background", start, self._knots or self.y.shape)
        if self._knots is None:
            return value
        start = jnp.broadcast_to(self._each(start), self._knots)
        return replace(value, initial=start) if is_unknown(value) else start

    def baseline(self) -> Array:
        """b at each measurement, or an array that broadcasts to them."""
        require_known(self.background)
        values = self._each(jnp.zeros(()) if self.background is None else self.background)
        return values if self._knots is None else through_knots(values, self.y.shape)

    def without_background(self) -> Self:
        """The same density, with b taken from the data."""
        if self.background is None:
            return self
        return replace(self, y=self.masked(self.y - self.baseline()), background=None, _knots=None)

    def _misfit(self, prediction: Array) -> Array:
        return prediction - self.without_background().y

    def log_normaliser(self) -> Scalar:
        each = jnp.log(self.sigma) + math.log(2 * math.pi) / 2
        if each.ndim:
            seen = self.masked(jnp.ones(self.y.shape))
            each = jnp.sum(seen * self._each(each)) / jnp.sum(seen)
        return self.count_observed() * each

    def loss(self, prediction: Array) -> Array:
        return abs2(self._misfit(prediction) * reciprocal(self._each(self.sigma))) / 2

    def loss_grad(self, prediction: Array) -> Array:
        return self._misfit(prediction) * reciprocal(self._each(self.sigma)) ** 2

    def loss_curvature(self) -> Gram:
        return Gram(reciprocal(self._each(self.sigma)) ** 2)

    def loss_prox(self, prediction: Array, step: Real) -> Array:
        return prediction - self._misfit(prediction) * (step / (step + self._each(self.sigma) ** 2))

    def in_basis(self, basis: Basis) -> Self:
        net = self.without_background()
        y, operator = net.y, self.operator.in_basis(basis)
        if self.observed is None and self.sigma.ndim == 0:
            y, operator = operator.reduced_data(y)  # transform the data once, not x at every step
        return replace(net, y=y, operator=operator)

    def initial_position(self) -> Array:
        return Observation.initial_position(self.without_background())

    def with_starts(self) -> Self:
        sigma = with_defaults(self.sigma, initial=self._noise_scale())
        sigma = with_defaults(sigma, information=2 * self.count_observed() / start_of(sigma).size)
        return replace(self, sigma=sigma)
