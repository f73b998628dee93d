"""Choosing by how well data that were left out are predicted, which needs no model of the noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.arrays import along
from jaxsapg._core.host import is_eager, on_host, when, xp
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._risk import nearest_minimum

# In pixels. A tenth of a picture is left out. The rim of a block shares its neighbours' noise, and
# so is not scored.
_PERIOD, _SIDE = 16, 5
# θ is raised by this factor at a time, up to so many times.
_FACTOR, _MOST_STEPS = 3.0, 3
# A step must lower the squared error by this share, about three times what chance does at 128×128.
_LEAST_GAIN = 0.1
# Of the measurements. With more the rest would be another problem, with other best settings.
_SHARE = 0.1
# Not a small number, from which a user's own mask may have been drawn.
_SEED = 2**40 + 1
# A single measurement follows from its neighbours under any prior. So gaps have this side, and
# where whole lines are missing, as in k-space, they are pieces of lines.
_GAP, _GAP_IN_LINES = 2, 8
# A weight is halved or doubled up to so many times.
_MOST_DOUBLINGS = 4
# Two, and twice that since the four values of a gap err alike.
_STANDARD_ERRORS = 4.0


class HeldOut(NamedTuple):
    """A problem without a random tenth of its measurements, and where those are."""

    rest: Problem
    places: Any

    @staticmethod
    def of(problem: Problem, gap: int = _GAP) -> "HeldOut":
        shape, runs = problem.y.shape, _runs(problem, gap)
        blocks = np.random.default_rng(_SEED).random(-(-np.array(shape) // runs)) < _SHARE
        is_out = blocks[np.ix_(*(np.arange(n) // run for n, run in zip(shape, runs, strict=True)))]
        seen = True if problem.observed is None else problem.observed
        # A start from the data would give them away too.
        rest = dataclasses.replace(problem, observed=seen & ~is_out, start=None)
        return HeldOut(rest, seen & is_out)

    def residual(self, scene: Any) -> Any:
        """Of the measurements that were left out, and 0 at the others."""
        prediction = on_host(self.rest.predicted(xp.asarray(scene, np.float32)))
        return xp.where(self.places, (self.rest.y - prediction) / self.rest.std, 0)

    @property
    def count(self) -> Any:
        """Of the real values that were left out."""
        return xp.maximum(xp.sum(self.places), 1) * (1 + np.iscomplexobj(self.rest.y))

    def error(self, scene: Any) -> Any:
        """The mean square of that residual, over the variance of the noise."""
        return xp.sum(abs(self.residual(scene)) ** 2) / self.count

    def clearly_better_factor(self, scene_under: Callable[[Any], Any]) -> Any:
        """The power of 2 whose scene predicts best, by more than chance would give; or 1."""
        first = self.residual(scene_under(1.0))

        def cost(steps: Any) -> Any:
            def change() -> Any:
                return loss_at_worst(self.residual(scene_under(2.0**steps)), first)

            return when(steps != 0, change, loss_at_worst(first, first))

        reach, eager = _MOST_DOUBLINGS, is_eager(self.rest.y)
        return 2.0 ** xp.round(nearest_minimum(cost, -reach, reach, eager)[0])


def _runs(problem: Problem, gap: int) -> list[int]:
    """The length of a gap along each axis of the data."""
    shape, axes = problem.y.shape, len(problem.shape) - problem.hints.is_complex
    # The coils, frames or channels of one place would give each other away, so they go together.
    whole = {0} if len(shape) > axes else set()
    if problem.channel_axis is not None and not problem.hints.is_complex and len(shape) >= axes:
        whole.add(problem.channel_axis + len(shape) - axes)
    runs = [gap] * len(shape)
    if not problem.is_picture and not problem.observed.all():
        are_lines = [not np.diff(problem.observed, axis=axis).any() for axis in range(len(shape))]
        if any(is_line for axis, is_line in enumerate(are_lines) if axis not in whole):
            runs = [_GAP_IN_LINES if is_line else 1 for is_line in are_lines]
    return [n if axis in whole else runs[axis] for axis, n in enumerate(shape)]


def loss_at_worst(residual: Any, rival: Any) -> Any:
    """By how much one squared error may exceed another. Below 0, it is clearly the smaller."""
    changes = abs(residual) ** 2 - abs(rival) ** 2
    return xp.sum(changes) + _STANDARD_ERRORS * xp.sqrt(xp.sum(changes**2))


def safe_factor(problem: Problem, scene_under: Callable[[Problem, Any], Any]) -> Any:
    """The factor on θ, 1 or more, under which left-out blocks are predicted clearly better.

    Deblurring amplifies noise that was missed into ripples. They fit the data that were used, and
    lead the prediction astray in a gap. `scene_under` gives the scene of a problem for a factor.
    """

    def blocks(rim: int) -> np.ndarray:
        phases = [(np.arange(problem.y.shape[a]) + _PERIOD // 2) % _PERIOD for a in problem.space]
        inside = [(each >= rim) & (each < _SIDE - rim) for each in phases]
        lines = (
            along(a, problem.y.ndim, each) for a, each in zip(problem.space, inside, strict=True)
        )
        return np.broadcast_to(math.prod(lines), problem.y.shape).astype(bool)

    seen = np.ones(problem.y.shape, bool) if problem.observed is None else problem.observed
    # A start from the data would give the blocks away.
    holed = dataclasses.replace(problem, observed=seen & ~blocks(0), start=None)
    scored = seen & blocks(1)

    def cost(steps: Any) -> Any:
        prediction = on_host(problem.predicted(scene_under(holed, _FACTOR**steps)))
        return xp.log(xp.sum(scored * (prediction - problem.y) ** 2) + 1e-30) + _LEAST_GAIN * steps

    return _FACTOR ** xp.round(nearest_minimum(cost, 0, _MOST_STEPS, is_eager(problem.y))[0])
