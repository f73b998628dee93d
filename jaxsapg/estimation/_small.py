"""Structure for operators that have none, where it costs next to nothing."""

import math

import equinox as eqx
import jax

from jaxsapg._core.unknown import find_unknowns
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.operators import Composition, Mask, Tabulated

# Up to here the eigenvectors stay in a core's cache, and the matrix takes 16 MB.
_MOST_ENTRIES, _MOST_IN_MATRIX = 512, 2**22


def tabulated_if_small(model: Model) -> Tabulated | None:
    """The likelihood's operator and mask, if they are known and small and have no exact `gram`."""
    likelihood, size = model.likelihood, math.prod(model.shape)
    if not isinstance(likelihood, Observation) or find_unknowns(likelihood.operator):
        return None
    if size > _MOST_ENTRIES or size * likelihood.y.size > _MOST_IN_MATRIX:
        return None
    masks = [] if likelihood.observed is None else [Mask(likelihood.observed)]
    whole = Composition(*masks, likelihood.operator)
    return None if jax.eval_shape(lambda: whole.gram()).exact else eqx.filter_jit(Tabulated)(whole)
