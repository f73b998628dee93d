"""When to stop."""

from __future__ import annotations

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import Real, as_float
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.host import on_host
from jaxsapg._core.printing import Printed
from jaxsapg.estimation._progress import Progress

_PATIENCE, _MOST_OF_ERROR = 2000, 0.25
# In the averaging window, before an error is estimated from them.
LEAST_ROWS = 10


class Stopping(Printed):
    """A rule for ending `estimate` as `converged`, if its chains have mixed."""

    rows_per_check: ClassVar[int] = 1
    """The rows of the trace that are added between two calls."""

    @property
    def unmixed_share(self) -> Real | None:
        """The share of directions in which the chains may still remember their start.

        When the rule fires, `samplers.forgetting_time` checks that, and if it is exceeded the run
        goes on. None skips that check, and the one of the sampler's bias.
        """
        return 1e-3

    @abc.abstractmethod
    def should_stop(self, progress: Progress) -> Bool[Array, ""]:
        """Whether to stop now. It is traced, so use `&` and `jnp.where` in place of `if`."""


class Settled(Stopping):
    """Stop when the score is zero within its Monte Carlo error and the estimate is precise.

    Both tests use the averaging window. The first fails on a parameter that drifts, however small
    the steps. Neither can see a chain that hardly moves, so that is checked before the run ends.

    Attributes:
        tolerance: The relative Monte Carlo error to reach. The steps grow with its inverse square,
            so 0.01 is up to ten times as fast as the default. Where the data determine an estimate
            only loosely, a larger error passes: up to a quarter of the standard error that it would
            have if x were known.
        min_steps: No test is made before this many steps.
        confirm: Whether the chains must have forgotten their start, in all but `tolerance` / 3 of
            their directions, and a sampler that can be `refined` must prove unbiased. Without
            those checks, `converged` is only a claim about the trace.
    """

    tolerance: Scalar
    min_steps: int = eqx.field(static=True)
    confirm: bool = eqx.field(static=True)
    rows_per_check: ClassVar[int] = 5

    def __init__(self, tolerance: ArrayLike = 0.003, *, min_steps: int = 30, confirm: bool = True):
        self.tolerance, self.min_steps, self.confirm = as_float(tolerance), min_steps, confirm
        check_positive("tolerance", self.tolerance)
        check_count("min_steps", min_steps)

    @property
    def unmixed_share(self) -> Real | None:
        return on_host(self.tolerance) / 3 if self.confirm else None

    def should_stop(self, progress: Progress) -> Bool[Array, ""]:
        score, score_error, point_error, unit, information, held = (
            ravel_pytree(part)[0]
            for part in (
                progress.score,
                progress.score_error,
                progress.error,
                progress.unit,
                progress.information,
                progress.held,
            )
        )
        # With few data, precision far beyond the statistical error is slow and means nothing.
        waited = jnp.minimum(self.tolerance * progress.steps / _PATIENCE, _MOST_OF_ERROR)
        share = jnp.maximum(2 * self.tolerance, waited)
        allowed = jnp.maximum(self.tolerance * unit, share * information**-0.5)
        # On huge images the error of the score is minute. Do not wait for it to be resolved once
        # the score is too small to move the estimate, even if y holds 2 % of the information.
        negligible = 0.02 * allowed * information
        deviations = math.sqrt(4 + 2 * math.log(score.size))
        level = jnp.abs(score) <= jnp.maximum(deviations * score_error, negligible)
        done = (level & (point_error <= allowed)) | held
        return (
            jnp.all(done) & (progress.steps >= self.min_steps) & (progress.averaged >= LEAST_ROWS)
        )


class RelativeChange(Stopping):
    """The published rule: stop when one step changes every average by less than `tolerance`.

    An average moves slowly whatever the iterates do, so this can fire while they still drift.
    """

    tolerance: Scalar
    unmixed_share: ClassVar[None] = None

    def __init__(self, tolerance: ArrayLike = 1e-3):
        self.tolerance = as_float(tolerance)
        check_positive("tolerance", self.tolerance)

    def should_stop(self, progress: Progress) -> Bool[Array, ""]:
        now, before = (
            ravel_pytree(part)[0] for part in (progress.params, progress.previous_params)
        )
        small = jnp.abs(now - before) <= self.tolerance * progress.stride * jnp.abs(before)
        return jnp.all(small) & (progress.averaged > 1)


class Never(Stopping):
    """A stopping rule that takes all of `max_steps`. The status is then `Status.max_steps`."""

    unmixed_share: ClassVar[None] = None

    def should_stop(self, progress: Progress) -> Bool[Array, ""]:
        return jnp.array(False)
