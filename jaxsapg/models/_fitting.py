"""Whether a prior fits the signal that a likelihood describes."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsapg._core.arrays import Shape
from jaxsapg._core.naming import named_parts
from jaxsapg._core.unknown import at_starts, fill, find_unknowns
from jaxsapg.priors import Homogeneous, Prior, Sum


def check_prior_fits(prior: Prior, shape: Shape) -> None:
    """Nothing is computed. `terms` itself checks the arrays that must broadcast."""
    for _, part in named_parts(prior, Sum):
        for term in eqx.filter_eval_shape(lambda own=part: _started(own, shape).terms(shape)):
            if tuple(term.operator.shape) != tuple(shape):
                raise ValueError(
                    f"the operator of {type(part).__name__} takes shape {term.operator.shape}, but "
                    f"the likelihood's signal has shape {shape}; build it for that shape"
                )


def _started(prior: Prior, shape: Shape) -> Prior:
    known = at_starts(prior)
    if not find_unknowns(known):
        return known
    if isinstance(prior, Homogeneous):  # whose own start would need the operator's rank
        return fill(known, jax.tree.map(jnp.asarray, dict.fromkeys(find_unknowns(known), 1.0)))
    return at_starts(prior.with_starts(jnp.ones(shape)))
