"""ADMM with a denoiser in place of a proximal map, and the choice of its two settings.

Where D removes noise of the level s under a prior p, the fixed point is about the maximiser of
p(y | x)·p(x)^strength. So the search starts from a strength of 1, and from the s of a typical step
between the scene's pixels, which total variation's marginal likelihood gives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.arrays import as_float
from jaxsapg._core.host import gaussian_filter, is_eager, on_host, scalar, while_loop, xp
from jaxsapg.restoration._methods._base import Estimate, Parameters
from jaxsapg.restoration._methods._held_out import HeldOut
from jaxsapg.restoration._methods._joining import newton_step
from jaxsapg.restoration._methods._penalised import TOTAL_VARIATION
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._risk import nearest_minimum

# A typical step between pixels, times total variation's θ.
_STEP = 0.55
# The usual over-relaxation, and the conjugate gradients of a step, which go on from the last.
_RELAXATION, _GRADIENTS = 1.5, np.int32(8)
# The factor between the settings that are tried, and how many times it may be applied.
# Where the error is flat a search drifts, so a denoiser whose σ is known to be true stays near.
_STRIDE, _REACH, _NEAR = 1.6, 5, 2
# In pixels. A scanner's phase varies more slowly than that, and its errors faster.
_PHASE_WIDTH = 4.0


def typical_step(problem: Problem, tv: Parameters) -> Any:
    """Between neighbouring pixels of the scene, in the problem's units."""
    theta = xp.minimum(tv.theta, tv.learned) if problem.is_picture else tv.learned
    return _STEP / (theta * problem.scale)


class Splitting(NamedTuple):
    """`denoise` takes a scene, its noise level and its last result, in the problem's units.

    The `Parameters` have the strength as θ, and as `learned` those of total variation, whose scene
    is the start, and the level in the image's units.
    """

    denoise: Callable[[Any, Any, Any], Any]
    trial_steps: int
    steps: int

    def fit(
        self, problem: Problem, tv: Parameters, level: Any = None, *, searches_level: bool
    ) -> Parameters:
        """The settings that best predict left-out data. `problem.theta` fixes the strength."""
        held, strength = HeldOut.of(problem), problem.theta or 1.0
        settings = xp.log(xp.stack([level or typical_step(problem, tv) * problem.scale, strength]))
        # The error changes least where the two rise together, so that is one of the directions.
        ways = [(0, 1), (1, 1), (0, 0.5)] if searches_level else [(0, 1)]
        ways = ways if problem.theta is None else [(1, 0)] * searches_level
        reported = {}
        if ways:
            first = TOTAL_VARIATION.apply(held.rest, tv).scene

            def error(at: Any) -> Any:
                level, strength = xp.exp(at)
                return held.error(self._solved(held.rest, first, level, strength, self.trial_steps))

            for way in math.log(_STRIDE) * np.array(ways):

                def along(strides: Any, origin: Any = settings, way: Any = way) -> Any:
                    return xp.log(error(origin + strides * way))

                reach = _REACH if searches_level else _NEAR
                strides = nearest_minimum(along, -reach, reach, is_eager(problem.y))[0]
                # A stranger's denoiser need not be smooth, so it keeps to settings that were tried.
                settings = settings + (xp.round(strides) if searches_level else strides) * way
            if searches_level:
                reported["error_over_tv"] = error(settings) / held.error(first)
        level, strength = map(scalar, xp.exp(settings))
        return Parameters(
            problem.theta or strength,
            (tv._replace(trace=None), level),
            reported=reported | {"denoiser_sigma": level},
        )

    def apply(self, problem: Problem, parameters: Parameters, first: Any = None) -> Estimate:
        tv, level = parameters.learned
        first = TOTAL_VARIATION.apply(problem, tv).scene if first is None else first
        return Estimate(self._solved(problem, first, level, parameters.theta, self.steps))

    def _solved(self, problem: Problem, first: Any, level: Any, strength: Any, steps: int) -> Any:
        level, first, likelihood = level / problem.scale, on_host(first), problem.likelihood()
        weight = as_float(strength / level**2)
        turn = _phase_remover(problem, first)

        def joined(x: Any, centre: Any) -> Any:
            return on_host(
                newton_step(likelihood, as_float(x), as_float(centre), weight, _GRADIENTS)
            )

        def step(state: tuple) -> tuple:
            count, x, clean, excess = state
            noisy = clean + _RELAXATION * (x - clean) + excess
            clean = problem.floored(turn(self.denoise(turn(noisy), level, turn(clean)))).astype(
                x.dtype
            )
            return count + 1, joined(x, 2 * clean - noisy), clean, noisy - clean

        start = 0, joined(first, first), first, 0 * first
        return problem.floored(
            while_loop(lambda now: now[0] < steps, step, start, is_eager(problem.y))[1]
        )


def _phase_remover(problem: Problem, scene: Any) -> Callable[[Any], Any]:
    """A reflection, so its own inverse, that leaves a complex scene nearly real and positive."""
    if not problem.hints.is_complex:
        return lambda x: x
    real, imaginary = gaussian_filter(scene, _PHASE_WIDTH, problem.space)
    phase = xp.arctan2(imaginary, real)
    cos, sin = xp.cos(phase), xp.sin(phase)
    return lambda x: xp.stack([cos * x[0] + sin * x[1], sin * x[0] - cos * x[1]])
