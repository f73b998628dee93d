"""Whether an estimate depends on the length of the sampler's steps."""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxsapg._core.compiling import brief_jit
from jaxsapg._core.modules import replace
from jaxsapg.estimation._loop import Loop, Run
from jaxsapg.samplers import Sampler

# A refined sampler removes three quarters of the bias, so this finds one of 4 % or more.
_LARGEST_SHIFT, _DEVIATIONS = 0.02, 2.5
# The same 4 %: the correction is exact where the data say nothing and where they say all, and in
# between it errs by up to half of itself.
_LARGEST_CORRECTION = 0.08


def is_overcorrected(loop: Loop, run: Run) -> Bool[Array, ""]:
    """Whether the correction of the score is so large that what it leaves may matter."""
    progress = loop.progress(run)
    correction, information, unit = (
        ravel_pytree(part)[0]
        for part in (run.state._correction, progress.information, progress.unit)
    )
    if not correction.size:
        return jnp.array(False)
    # Each step's has about the variance of the score, and the mean spans half of the steps.
    noise = _DEVIATIONS * jnp.sqrt(information * 4 / progress.steps)
    is_large = jnp.abs(correction) > _LARGEST_CORRECTION * unit * information + noise
    return jnp.any(is_large & ~ravel_pytree(progress.held)[0])


def is_sampler_biased(loop: Loop, run: Run, finer: Sampler, is_asked: Array) -> Bool[Array, ""]:
    """Estimate again from where the run ended, with a `refined` sampler."""
    score = replace(loop.algorithm._score, sampler=finer)
    again = replace(loop, algorithm=replace(loop.algorithm, _score=score))
    last = again.stretch(_restarted(loop, run, is_asked), loop.lengths.capacity)
    return is_asked & _differ(loop, run, last)


@brief_jit
def _restarted(loop: Loop, run: Run, is_asked: Array) -> Run:
    """The chains go on as they are, from the estimate and with the optimiser's long first steps."""
    point, zero = loop.progress(run).point, jnp.zeros_like(run.rows)
    optimizer_state = loop.algorithm._optimizer.init(point)
    state = replace(run.state, point=point, optimizer_state=optimizer_state, steps=zero)
    return run._replace(state=state, rows=zero, awaited=zero, stopped=~is_asked)


@brief_jit
def _differ(loop: Loop, run: Run, again: Run) -> Bool[Array, ""]:
    first, second = loop.progress(run), loop.progress(again)
    before, after, error, other_error, unit = (
        ravel_pytree(part)[0]
        for part in (first.point, second.point, first.error, second.error, first.unit)
    )
    allowed = _LARGEST_SHIFT * unit + _DEVIATIONS * jnp.hypot(error, other_error)
    return jnp.any(jnp.abs(after - before) > allowed)
