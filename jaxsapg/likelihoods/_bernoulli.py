"""Binary outcomes."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsapg._core.arrays import concrete
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Gram, Operator


class Bernoulli(Observation):
    """Binary outcomes.

    yᵢ is 1 with probability sigmoid((Ax)ᵢ), so f(x) = Σᵢ log(1 + exp (Ax)ᵢ) − yᵢ·(Ax)ᵢ. With a
    `Matrix` of covariates as A this is logistic regression.

    Args:
        y: Outcomes, each 0 or 1.
        operator: A, which gives the log-odds. Default: the identity.
    """

    def __init__(self, y: ArrayLike, operator: Operator | None = None):
        super().__init__(y, operator)
        if (known := concrete(self.y)) is not None and not np.isin(known, (0, 1)).all():
            raise ValueError(f"outcomes must be 0 or 1, not {np.unique(known)[:5]}; recode them")

    def loss(self, prediction: Array) -> Array:
        return jax.nn.softplus(prediction) - self.y * prediction

    def loss_grad(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(prediction) - self.y

    def loss_curvature(self) -> Gram:
        return Gram(0.25, exact=False)

    def initial_position(self) -> Array:
        # Log-odds of ±1 give x a size, from which a weight can start in any units.
        return self.operator.rough_inverse(self.masked(2 * self.y - 1))
