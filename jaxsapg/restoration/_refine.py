"""Moving θ to where the estimated error of the MAP estimate is least."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxsapg._core.modules import replace
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._noise_models import NoiseModel
from jaxsapg.restoration._risk import nudged, nudges, risk_terms

# In log θ. The risk has a narrower minimum where there is no blur.
_SHARP_STRIDE, _BLURRED_STRIDE, _REACH = 0.33, 0.5, math.log(400)


def least_risk(
    model_at: Callable[[float], Model],
    solve: Callable[[Model], Array],
    start: float,
    noise: NoiseModel,
    grid: Grid,
    seed: int,
) -> float | None:
    """The θ of the minimum nearest to `start`; None if there is none within a factor 400."""
    assert noise.detector is not None
    steps = nudges(noise, grid, seed)
    stride = _SHARP_STRIDE if grid.observed.psf is None else _BLURRED_STRIDE

    @functools.cache
    def risk(strides: int) -> float:
        model = model_at(start * math.exp(stride * strides))
        likelihood, x = model.likelihood, solve(model)
        assert isinstance(likelihood, Observation)
        risks = []
        for step in steps:
            moved = solve(replace(model, likelihood=nudged(likelihood, step)))
            misfit, response = risk_terms(likelihood, step, [x], [moved])
            risks.append(misfit.item() + response.item())
        return float(np.mean(risks))

    direction = 1 if risk(1) < risk(0) else -1
    if direction < 0 and grid.observed.psf is not None and risk(-1) < risk(0):
        # Noise that was missed looks like detail worth keeping, and deblurring would amplify it.
        return start * math.exp(-stride * (noise.detector.spectrum is None))
    for here in range(0, direction * round(_REACH / stride), direction):
        if risk(here + direction) >= risk(here):
            before, middle, after = (risk(here + step) for step in (-1, 0, 1))
            vertex = (before - after) / (2 * (before - 2 * middle + after) or math.inf)
            return start * math.exp(stride * (here + vertex))
    return None
