"""Total variation."""

from collections.abc import Iterable

import equinox as eqx
from jaxtyping import ArrayLike

from jaxsapg._arrays import Shape, split_axes
from jaxsapg._unknown import Unknown, scalar_parameter
from jaxsapg.operators import Gradient
from jaxsapg.priors._base import Homogeneous
from jaxsapg.priors._penalties import Norm, Term


class TotalVariation(Homogeneous):
    """θ·Σᵢ ‖(Dx)ᵢ‖₂, with D the forward differences and none across the border.

    Args:
        theta: The weight θ, in 1 / (units of x). Default: unknown.
        isotropic: If False, the sum of the absolute differences along each axis.
        channel_axis: An axis along which no differences are taken.
        couple_channels: Whether one norm covers all channels of a pixel, so that they share edges.
        spacing: The distance between pixels along each of the other axes. Default: 1.
    """

    isotropic: bool = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    couple_channels: bool = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        *,
        isotropic: bool = True,
        channel_axis: int | None = None,
        couple_channels: bool = True,
        spacing: Iterable[float] | None = None,
    ):
        self.theta = scalar_parameter("theta", theta)
        self.isotropic = isotropic
        self.channel_axis = channel_axis
        self.couple_channels = couple_channels
        self.spacing = None if spacing is None else tuple(spacing)

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        channels, space = split_axes(self.channel_axis, len(shape))
        norm = Norm(self.theta, channels if self.couple_channels else (), self.isotropic)
        return (Term(norm, Gradient(shape, axes=space, spacing=self.spacing)),)
