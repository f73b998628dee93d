"""The standard deviation of each pixel of a restoration."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.status import Status
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt
from jaxsapg.runs import SamplingWarning, sample

_CHAIN_LENGTHS = (1600, 7500)
# Recording a draw costs more than a step does, and neighbouring draws tell much the same.
_THIN, _LEAST_DRAWS = 3, 400
# The chain starts at the mode, and one that is slow to leave it is found unmixed.
_BURN_IN_SHARE = 1 / 16


def error_bars(key: PRNGKeyArray, attempt: Attempt) -> tuple[np.ndarray, list[str]]:
    """With SAPG's θ: refining suits the MAP estimate alone."""
    problem, detector, grid = attempt.problem, attempt.detector, attempt.problem.grid
    settings, factor = problem.settings, 1.0
    steps = settings.uncertainty_steps
    if detector.spectrum is not None and grid.observed.psf is None and not settings.theta:
        # The white noise that calls for as much smoothing as the correlated noise did. Under a
        # blur the errors come from the fine detail, where such noise has no more than its share.
        factor = math.sqrt(max(attempt.params["theta"] / attempt.estimated["theta"], 1))
    model = problem.sampled_model(attempt.estimated, factor)
    for length in _CHAIN_LENGTHS if steps is None else (steps,):
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            posterior = sample(
                jax.random.fold_in(key, 1),
                model,
                steps=length,
                burn_in=max(int(length * _BURN_IN_SHARE), min(length // 5, 100)),
                thin=min(max(length // _LEAST_DRAWS, 1), _THIN),
                position=attempt.x,
                progress=settings.progress,
                condition=False,
            )
        if posterior.status not in (Status.few_samples, Status.unmixed):
            break
    std = grid.crop(posterior.std) * grid.units.scale
    if problem.noise.detector is not None:
        # A scene whose contrast follows its noise has errors that follow it too.
        std *= problem.noise.levels(grid.observed) / problem.noise.simplified(grid.observed).levels(
            grid.observed
        )
    return std, _concerns.about_posterior(posterior)
