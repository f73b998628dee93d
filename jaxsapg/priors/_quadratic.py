"""Gaussian priors."""

from jaxtyping import ArrayLike

from jaxsapg._core.arrays import Real, Shape, as_float, lifted, shapes_in
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    scalar_parameter,
    start_of,
    with_defaults,
)
from jaxsapg.operators import Identity, Operator
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._penalties import Square
from jaxsapg.priors._term import Term


class Quadratic(Homogeneous):
    """θ·Σᵢ weightsᵢ·(Lx − mean)ᵢ² / 2: a Gaussian prior.

    Args:
        theta: The precision θ, in 1 / (units of Lx)². Default: unknown.
        operator: L, for instance a `Gradient` for a smooth signal. Default: the identity.
        mean: The centre, in the units of Lx. To estimate it, pass `Unknown(scale="linear")`.
        weights: Positive relative precisions, broadcastable to Lx.
    """

    operator: Operator | None
    mean: Parameter
    weights: Parameter

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        mean: ArrayLike | Unknown = 0.0,
        weights: ArrayLike | Unknown = 1.0,
    ):
        self.theta = scalar_parameter("theta", theta)
        self.operator, self.weights = operator, array_parameter("weights", weights)
        check_positive("weights", start_of(self.weights))
        if isinstance(mean, Unknown):
            self.mean = with_defaults(mean, initial=0.0 if mean.scale == "linear" else 1.0)
        else:
            self.mean = as_float(mean)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        operator = self.operator or Identity(shape)
        ndim = len(shapes_in(operator.output_shape)[0])
        square = Square(self.theta * lifted(self.weights, ndim), lifted(self.mean, ndim))
        return (Term(square, operator),)

    def has_normaliser(self, shape: Shape) -> bool:
        return Homogeneous.has_normaliser(replace(self, mean=start_of(self.mean)), shape)

    def mean_energy(self, shape: Shape) -> Real:
        return super().mean_energy(shape) / 2
