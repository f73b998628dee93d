"""Gaussian priors."""

from jaxtyping import Array, ArrayLike

from jaxsapg._core.arrays import Real, Shape, as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, with_defaults
from jaxsapg.operators import Identity, Operator
from jaxsapg.priors._base import Homogeneous
from jaxsapg.priors._penalties import Square, Term


class Quadratic(Homogeneous):
    """θ·Σᵢ weightsᵢ·(Lx − mean)ᵢ² / 2: a Gaussian prior.

    Args:
        theta: The precision θ, in 1 / (units of Lx)². Default: unknown.
        operator: L, for instance a `Gradient` for a smooth signal. Default: the identity.
        mean: The centre, in the units of Lx. To estimate it, pass `Unknown(scale="linear")`.
        weights: Fixed, positive relative precisions, broadcastable to Lx.
    """

    operator: Operator | None
    mean: Parameter
    weights: Array

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        mean: ArrayLike | Unknown = 0.0,
        weights: ArrayLike = 1.0,
    ):
        self.theta = scalar_parameter("theta", theta)
        self.operator, self.weights = operator, as_float(weights)
        check_positive("weights", self.weights)
        if isinstance(mean, Unknown):
            self.mean = with_defaults(mean, initial=0.0 if mean.scale == "linear" else 1.0)
        else:
            self.mean = as_float(mean)

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return (
            Term(Square(self.theta * self.weights, self.mean), self.operator or Identity(shape)),
        )

    def _mean_energy(self, shape: Shape) -> Real:
        return super()._mean_energy(shape) / 2
