"""When to stop."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg.estimation._coordinates import Coordinates, Named
from jaxsapg.estimation._history import Averaging, History


class Progress(eqx.Module):
    """What a stopping rule may look at."""

    history: History
    averaging: Averaging
    coordinates: Coordinates
    information: Named

    def held(self) -> tuple[Named, Named]:
        """Which components are fixed, and which others spend their time pressed against a bound."""
        history, (lower, upper) = self.history, self.coordinates.bounds()
        window = history.window(self.averaging)

        def touching(rows: Array, gradients: Array, low: Array, high: Array) -> Array:
            slack = 1e-5 * jnp.abs(rows) + 1e-7
            return ((rows <= low + slack) & (gradients > 0)) | (
                (rows >= high - slack) & (gradients < 0)
            )

        share = window.mean(jax.tree.map(touching, history.points, history.gradients, lower, upper))
        fixed = jax.tree.map(jnp.equal, lower, upper)
        return fixed, jax.tree.map(lambda s, f: (s > 0.5) & ~f, share, fixed)


class Stopping(eqx.Module):
    """A rule for stopping early: `Settled`, `RelativeChange` or `Never`."""

    @property
    def _rows_per_check(self) -> int:
        return 1

    @abc.abstractmethod
    def _fires(self, progress: Progress) -> Bool[Array, ""]: ...


class Settled(Stopping):
    """Stop when the score is zero within its Monte Carlo error and the estimate is precise.

    Both tests use the averaging window. A parameter that drifts has a mean score away from zero,
    however small the steps, so the rule cannot fire before the iterates have levelled off.

    Attributes:
        tolerance: The largest Monte Carlo standard error of an estimate, relative to its value
            or, if larger, to twice the standard error it would have if x were known.
        min_steps: No test is made before this many steps.
    """

    tolerance: Scalar
    min_steps: int = eqx.field(static=True)

    def __init__(self, tolerance: ArrayLike = 0.002, *, min_steps: int = 30):
        self.tolerance, self.min_steps = as_float(tolerance), min_steps
        check_positive("tolerance", self.tolerance)
        check_count("min_steps", min_steps)

    @property
    def _rows_per_check(self) -> int:
        return 5

    def _fires(self, progress: Progress) -> Bool[Array, ""]:
        history, window = progress.history, progress.history.window(progress.averaging)
        units = progress.coordinates.unit(window.mean(history.points), progress.information)
        score, score_error, point_error, unit, information, fixed, on_bound = (
            ravel_pytree(part)[0]
            for part in (
                window.mean(history.gradients),
                window.error(history.gradients),
                window.error(history.points),
                units,
                progress.information,
                *progress.held(),
            )
        )
        # With few data, precision far beyond the statistical error is slow and means nothing.
        allowed = self.tolerance * jnp.maximum(unit, 2 * information**-0.5)
        # On huge images the error of the score is minute. Do not wait for it to be resolved once
        # the score is too small to move the estimate, even if y holds 2 % of the information.
        negligible = 0.02 * allowed * information
        deviations = math.sqrt(4 + 2 * math.log(score.size))
        level = jnp.abs(score) <= jnp.maximum(deviations * score_error, negligible)
        done = (level & (point_error <= allowed)) | fixed | on_bound
        return jnp.all(done) & (history.steps >= self.min_steps) & (window.count >= 10)


class RelativeChange(Stopping):
    """The published rule: stop when one step changes every average by less than `tolerance`.

    An average moves slowly whatever the iterates do, so this can fire while they still drift.
    """

    tolerance: Scalar

    def __init__(self, tolerance: ArrayLike = 1e-3):
        self.tolerance = as_float(tolerance)
        check_positive("tolerance", self.tolerance)

    def _fires(self, progress: Progress) -> Bool[Array, ""]:
        history = progress.history
        windows = [history.window(progress.averaging, omit=omit) for omit in (0, 1)]
        now, before = (
            ravel_pytree(progress.coordinates.decode(window.mean(history.points)))[0]
            for window in windows
        )
        small = jnp.abs(now - before) <= self.tolerance * history.stride * jnp.abs(before)
        return jnp.all(small) & (windows[1].count > 0)


class Never(Stopping):
    """Take all of `max_steps`. The status is then `Status.max_steps`."""

    def _fires(self, progress: Progress) -> Bool[Array, ""]:
        return jnp.array(False)
