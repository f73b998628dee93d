"""Whether an estimate depends on the length of the sampler's steps."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import fill, find_unknowns
from jaxsapg.estimation._loop import Loop, Run

# A refined sampler removes three quarters of the bias, so this finds one of 4 % or more.
_LARGEST_SHIFT, _DEVIATIONS = 0.02, 2.5


def is_sampler_biased(loop: Loop, run: Run, position: Array, is_asked: Array) -> Bool[Array, ""]:
    """Estimate again from where the run ended, with the `refined` sampler if there is one."""
    sampler, model = loop.score.sampler.refined(), loop.score.model
    if sampler is None or loop.recipe.stop.unmixed_share is None:
        return jnp.array(False)
    first = loop.progress(run.iterate, run.history)
    starts = {
        name: replace(u, initial=first.params[name]) for name, u in find_unknowns(model).items()
    }
    finer = replace(loop, score=replace(loop.score, sampler=sampler, model=fill(model, starts)))
    again = finer.begin(jax.random.fold_in(run.iterate.key, 3), position)
    again = finer.stretch(again, is_asked * again.history.capacity)
    second = finer.progress(again.iterate, again.history)

    before, after, error, other_error, unit = (
        ravel_pytree(part)[0]
        for part in (first.point, second.point, first.error, second.error, first.unit)
    )
    allowed = _LARGEST_SHIFT * unit + _DEVIATIONS * jnp.hypot(error, other_error)
    return is_asked & jnp.any(jnp.abs(after - before) > allowed)
