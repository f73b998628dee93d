"""A check of deblurring that rests on no model of the noise: predicting blocks that were left out.

Noise that was missed gets amplified into ripples. They fit the data that were used, and lead the
prediction astray in a gap.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsapg._core.arrays import along
from jaxsapg._core.host import is_eager, on_host, xp
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._risk import nearest_minimum

# In pixels. A tenth of a picture is left out. The rim of a block shares its neighbours' noise, and
# so is not scored.
_PERIOD, _SIDE = 16, 5
# θ is raised by this factor at a time, up to so many times.
_FACTOR, _MOST_STEPS = 3.0, 3
# A step must lower the squared error by this share, about three times what chance does at 128×128.
_LEAST_GAIN = 0.1


def safe_factor(problem: Problem, scene_under: Callable[[Problem, Any], Any]) -> Any:
    """The factor on θ, 1 or more, under which the blocks are predicted clearly better.

    `scene_under` gives the scene of a problem for such a factor.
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
