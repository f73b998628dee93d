"""Total variation, of first and second order."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Shape, as_axes, as_float, as_shape, as_spacing, split_axes
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, at_starts, scalar_parameter, with_defaults
from jaxsapg.operators import Gradient, Hessian
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._infimal import InfimalConvolution
from jaxsapg.priors._norm import Norm
from jaxsapg.priors._term import Term


class TotalVariation(Homogeneous):
    """Total variation, which favours flat regions with sharp edges.

    θ·Σᵢ ‖(Dx)ᵢ‖₂, with D the forward differences and none across the border.

    Args:
        theta: The weight θ, in 1 / (units of x). Default: unknown.
        isotropic: If False, the sum of the absolute differences along each axis.
        channel_axis: An axis of channels that share their edges: one norm covers all of a pixel's.
        axes: The axes to difference; along others the slices are independent. Default: all but
            `channel_axis`.
        spacing: The distance between pixels along each of those axes. Default: 1.
    """

    isotropic: bool = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    axes: Shape | None = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        *,
        isotropic: bool = True,
        channel_axis: int | None = None,
        axes: Iterable[int] | None = None,
        spacing: Iterable[float] | None = None,
    ):
        self.theta = scalar_parameter("theta", theta)
        self.isotropic, self.channel_axis = isotropic, channel_axis
        self.axes = None if axes is None else as_shape(axes)
        self.spacing = None if spacing is None else as_spacing(spacing)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        channels, space = split_axes(self.channel_axis, len(shape))
        axes = as_axes(self.axes or space, len(shape))
        norm = Norm(self.theta, channels, self.isotropic)
        return (Term(norm, Gradient(shape, axes=axes, spacing=self.spacing)),)


class HessianNorm(TotalVariation):
    """A prior of smoothness, which penalises second derivatives.

    θ·Σᵢ ‖(D²x)ᵢ‖, the Frobenius norms of the Hessians at the pixels. Ramps cost nothing, so it
    suits scenes without edges. The arguments are those of `TotalVariation`.
    """

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        (first,) = super().terms(shape)
        assert isinstance(first.operator, Gradient)
        return (
            Term(first.penalty, Hessian(shape, axes=first.operator.axes, spacing=self.spacing)),
        )


class TotalGeneralisedVariation(TotalVariation):
    """Second-order TGV: the minimum over fields w of θ·Σᵢ ‖(Dx − w)ᵢ‖₂ + θ₂·Σᵢ ‖(Dw)ᵢ‖₂.

    It keeps edges as total variation does, but allows ramps in place of staircases.

    Args:
        theta: The weight θ, in 1 / (units of x). Default: unknown.
        theta2: θ₂, in the same units. Default: `ratio`·θ, which keeps log Z in closed form. With
            `Unknown()` it is estimated too, through a second chain on the prior.
        ratio: θ₂/θ where `theta2` is left out, and its start where it is unknown.
        channel_axis: As for `TotalVariation`.
        axes: As for `TotalVariation`.
        spacing: As for `TotalVariation`.
        iterations: Steps towards the best w in each gradient of the Huber-smoothed prior.
            A `narrow` smoothing, as the default is, takes three times as many.
    """

    theta2: Parameter
    ratio: Scalar
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        theta2: ArrayLike | Unknown | None = None,
        *,
        ratio: float = 1.5,
        channel_axis: int | None = None,
        axes: Iterable[int] | None = None,
        spacing: Iterable[float] | None = None,
        iterations: int = 10,
    ):
        super().__init__(theta, channel_axis=channel_axis, axes=axes, spacing=spacing)
        self.theta2 = None if theta2 is None else scalar_parameter("theta2", theta2)
        self.ratio, self.iterations = as_float(ratio), iterations
        check_positive("ratio", self.ratio)
        check_count("iterations", iterations)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        return super().log_normaliser(shape) if self.theta2 is None else None

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        (first,) = super().terms(shape)
        assert isinstance(first.penalty, Norm)
        weight = self.ratio * self.theta if self.theta2 is None else self.theta2
        second = replace(first.penalty, weight=weight)
        penalty = InfimalConvolution(first.penalty, second, first.operator, self.iterations)
        return (Term(penalty, first.operator),)

    def with_starts(self, x: Array) -> Self:
        tied = TotalVariation.with_starts(replace(self, theta2=None), x)
        known = at_starts(tied)
        start, count = self.ratio * known.theta, known.mean_energy(x.shape)
        theta2 = with_defaults(self.theta2, initial=start, information=count)
        return replace(self, theta=tied.theta, theta2=theta2)
