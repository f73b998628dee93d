"""Sparsity."""

from jaxtyping import ArrayLike

from jaxsapg._arrays import Shape
from jaxsapg._unknown import Unknown, positive_parameter
from jaxsapg.operators import Identity
from jaxsapg.priors._base import Homogeneous
from jaxsapg.priors._penalties import Norm, Term


class L1(Homogeneous):
    """θ·Σᵢ |xᵢ|: independent Laplace entries.

    Args:
        theta: The weight θ, in 1 / (units of x). Default: unknown.
    """

    def __init__(self, theta: ArrayLike | Unknown | None = None):
        self.theta = positive_parameter("theta", theta)

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(Norm(self.theta), Identity(shape)),)
