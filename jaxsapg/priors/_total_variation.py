"""Total variation."""

from collections.abc import Iterable

import equinox as eqx
from jaxtyping import ArrayLike

from jaxsapg._arrays import Shape
from jaxsapg._unknown import Unknown, positive_parameter
from jaxsapg.operators import Gradient
from jaxsapg.priors._base import Homogeneous
from jaxsapg.priors._penalties import Norm, Term


class TotalVariation(Homogeneous):
    """θ·Σᵢ ‖(Dx)ᵢ‖₂, with D the forward differences and none across the border.

    Args:
        theta: The weight θ, in 1 / (units of x). Default: unknown.
        spacing: The distance between pixels along each axis. Default: 1.
    """

    spacing: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self, theta: ArrayLike | Unknown | None = None, *, spacing: Iterable[float] | None = None
    ):
        self.theta = positive_parameter("theta", theta)
        self.spacing = None if spacing is None else tuple(spacing)

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(Norm(self.theta), Gradient(shape, spacing=self.spacing)),)
