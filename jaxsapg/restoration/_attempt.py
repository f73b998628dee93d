"""One pass from a problem to a judged scene: estimate, refine, solve."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.observed import Observed
from jaxsapg._core.progress import progress_bar
from jaxsapg.likelihoods import GaussianMixture, Observation
from jaxsapg.noise import Detector
from jaxsapg.operators import Convolution
from jaxsapg.psf import Parametric
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._blur_check import corrected_widths
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._misfit import Misfit, misfit, ringing
from jaxsapg.restoration._problem import Problem, predicted
from jaxsapg.restoration._programs import Estimated

# A result whose spread is below this share of the noise's shows nothing.
_FLAT = 0.05


class Scene(NamedTuple):
    """Fields over the grid, in the model's units."""

    # What explains the data, and what is returned.
    x: Any
    shown: Any
    # The standard deviation of the misfit that the prior allows beside the noise.
    slack: Any = 0.0
    # The share of it that a weighted penalty has dimmed.
    dimmed: float = 0.0

    @staticmethod
    def penalised(x: Array) -> "Scene":
        values = np.asarray(x)
        return Scene(values, values, dimmed=1.0)


class Attempt(NamedTuple):
    problem: Problem
    detector: Detector
    fit: Estimated | None
    # Both in the model's units: SAPG's parameters, and those behind x.
    estimated: dict[str, Array]
    params: dict[str, Any]
    likelihood: Observation
    x: Array
    failures: list[str]
    # In the image's units.
    scene: np.ndarray
    residual: np.ndarray
    outliers: np.ndarray | None
    misfit: Misfit
    # The factor by which the light of each channel was raised, to add up to that of the data.
    brightening: np.ndarray | float


def make_attempt(key: PRNGKeyArray, problem: Problem) -> Attempt:
    with progress_bar(problem.settings.progress, "estimating", 2) as bar:
        fit, estimated, failures = None, {}, []
        if problem.unknowns:
            fit = problem.estimate(key)
            estimated = fit.params | corrected_widths(problem.observed, fit.params)
            failures = _concerns.about_fit(fit)
        params: dict[str, Any] = dict(estimated)
        detector = problem.noise.detector
        if detector is None:
            sigma = float(params["sigma"]) * problem.units.scale
            detector = white(problem.observed, sigma)
        elif problem.refines and fit is not None:
            if (theta := problem.refine(estimated)) is not None:
                params["theta"] = theta
                # θ no longer rests on SAPG's, however that ended.
                failures = failures if len(params) > 1 else []
            else:
                failures += _concerns.about_refinement()
        bar.set_description("solving")
        bar.update()
        attempt = solved(problem, detector, estimated, params)
    failures += attempt.failures
    if fit is not None and attempt.scene.std(problem.observed.space).max() < _FLAT * detector.sigma:
        failures = _concerns.about_flat_result()
    return attempt._replace(fit=fit, failures=failures)


def solved(
    problem: Problem, detector: Detector, estimated: dict[str, Array], params: dict[str, Any]
) -> Attempt:
    """With parameters that have been found already."""
    model = problem.model(params)
    solution, likelihood = problem.solve(model), model.likelihood
    x, failures = solution.value, _concerns.about_solution(solution)
    assert isinstance(likelihood, Observation)
    judged = _judged(problem, detector, likelihood, Scene.penalised(x))
    return Attempt(problem, detector, None, estimated, params, likelihood, x, failures, *judged)


def with_scene(
    problem: Problem, first: Attempt | None, scene: Scene, failures: list[str]
) -> Attempt:
    """Another prior's scene in place of the first attempt's, or where none was needed."""
    if first is not None:
        judged = _judged(first.problem, first.detector, first.likelihood, scene)
        return Attempt(*first[:6], scene.x, failures, *judged)
    detector, likelihood = problem.noise.detector, problem.noise.likelihood(problem.grid)
    assert detector is not None
    judged = _judged(problem, detector, likelihood, scene)
    return Attempt(problem, detector, None, {}, {}, likelihood, scene.x, failures, *judged)


def found_kernel(attempt: Attempt) -> np.ndarray | None:
    given, operator = attempt.problem.observed.psf, attempt.likelihood.operator
    if not isinstance(given, Parametric):
        return given
    assert isinstance(operator, Convolution)
    return np.asarray(operator.kernel.kernel(), float)


def _judged(
    problem: Problem, detector: Detector, likelihood: Observation, found: Scene
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Misfit, np.ndarray | float]:
    """The last fields of an `Attempt`."""
    grid, observed, x = problem.grid, problem.observed, found.x
    scene, prediction = (
        grid.crop(f) * grid.units.scale + grid.units.offset
        for f in (found.shown, predicted(likelihood, x))
    )
    if problem.floor is not None:
        scene = np.maximum(scene, problem.floor)
    factor: np.ndarray | float = 1.0
    if detector.counts_photons and found.dimmed:
        dark = problem.dark(detector)
        lower = -np.inf if detector.lower is None else detector.lower
        fields = observed.y, prediction.clip(lower, detector.upper)
        factor = lost_flux(*(light(observed, field, dark) for field in fields)) ** found.dimmed
        scene, prediction = (dark + factor * (field - dark) for field in (scene, prediction))

    residual, outliers = observed.y - prediction, None
    for limit, beyond in ((detector.lower, np.greater), (detector.upper, np.less)):
        if limit is not None:
            residual[(observed.y == limit) & beyond(residual, 0)] = 0
    if observed.mask is not None:
        residual *= observed.mask
    levels = dataclasses.replace(problem.noise, detector=detector).levels(observed)
    if np.ndim(found.slack):
        levels = np.hypot(levels, grid.crop(found.slack) * grid.units.scale)
    usual = residual / levels
    if isinstance(likelihood, GaussianMixture):
        outliers = grid.crop(likelihood.outlier_probability(x))
        usual *= outliers < 0.5
    verdict = misfit(usual, prediction, observed, detector)
    return scene, residual, outliers, verdict if verdict.text else ringing(scene, observed), factor


def light(observed: Observed, field: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    """Of each channel, summed over the observed pixels."""
    seen = True if observed.mask is None else observed.mask
    return np.sum(field - dark, observed.space, keepdims=True, where=seen)


def lost_flux(recorded: np.ndarray, restored: np.ndarray) -> np.ndarray:
    """The factor on each channel's light that makes it add up to that of the data.

    The prior dims whatever is bright. Where the data there count for less, that light is lost.
    """
    return np.clip(recorded / np.where(restored > 0, restored, np.inf), 0.5, 2)
