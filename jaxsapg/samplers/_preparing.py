"""What `estimate` and `sample` do with their argument `condition`."""

from __future__ import annotations

from jaxtyping import Array

from jaxsapg.models import Condition, Model
from jaxsapg.samplers._base import Sampler


def prepared(
    sampler: Sampler, model: Model, position: Array | None = None, condition: Condition = True
) -> tuple[Sampler, Model]:
    """The kernel and the model that `sample` would run, for a loop of your own.

    Args:
        sampler: The Markov kernel.
        model: The model.
        position: Where the chain starts, packed. Default: a rough fit to the data.
        condition: As for `sample`.
    """
    if condition is False:
        return sampler, model
    if condition is True or condition == sampler.preconditioner_for(model):
        return sampler.prepared_for(model, position)  # a user's sampler may take no `method`
    return sampler.prepared_for(model, position, condition)
