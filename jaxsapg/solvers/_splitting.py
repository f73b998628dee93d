"""What the library's solvers share."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import inner
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors import Term

STEPS_PER_CHECK = 5
# The minimiser may be as far away as this many steps of the tolerance's length.
STEPS_TO_GO = 10


def sorted_terms(model: Model) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The smooth terms and the others."""
    terms = model.terms()
    return tuple(t for t in terms if t.is_smooth), tuple(t for t in terms if not t.is_smooth)


def residual(model: Model, metric: Gram, x: Array, shift: Array, extra: ArrayLike = 0) -> Scalar:
    """The root mean square move per step and pixel, net of rounding error.

    It is measured in the metric, a curvature, and so in posterior standard deviations: it does not
    depend on the units or the offset of x.
    """

    def squared(vector: Array) -> Scalar:
        return inner(vector, metric.apply(lambda values: values, vector))

    rounding = (STEPS_PER_CHECK * jnp.finfo(x.dtype).eps) ** 2 * squared(x)
    excess = jnp.maximum(squared(shift) + extra - rounding, 0)
    return jnp.sqrt(excess / math.prod(model.shape)) / STEPS_PER_CHECK
