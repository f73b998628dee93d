"""The stages of a restoration, and its results in the image's units."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._model import Model
from jaxsapg._observed import Observed
from jaxsapg._status import Status
from jaxsapg.estimation import Fit
from jaxsapg.likelihoods import GaussianMixture
from jaxsapg.likelihoods._base import Observation
from jaxsapg.noise import Detector
from jaxsapg.operators import Convolution
from jaxsapg.psf import Parametric
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._misfit import Misfit, misfit, ringing
from jaxsapg.restoration._problem import Problem, predicted
from jaxsapg.restoration._result import Restoration
from jaxsapg.runs import SamplingWarning, sample
from jaxsapg.runs._progress import progress_bar

_MOST_RETRIES = 3
# A result whose spread is below this share of the noise's shows nothing.
_FLAT = 0.05
_CHAIN_LENGTHS = (1500, 7500)


class _Attempt(NamedTuple):
    problem: Problem
    detector: Detector
    fit: Fit | None
    # Both in the model's units: SAPG's parameters, and those behind x.
    estimated: dict[str, Array]
    params: dict[str, Any]
    model: Model
    x: Array
    failures: list[str]
    # In the image's units.
    scene: np.ndarray
    residual: np.ndarray
    outliers: np.ndarray | None
    misfit: Misfit


def run(
    problem: Problem, settings: dict[str, Any], *, measured_noise: bool, progress: bool
) -> Restoration:
    key, observed = jax.random.key(settings["seed"]), problem.grid.observed
    attempt = first = _attempt(key, problem, settings["seed"], progress)
    notes = _concerns.about_input(observed)
    # A wrong PSF, or noise that was missed, leaves σ too low, and deblurring would amplify it.
    # A measured spectrum has taken both in already.
    may_be_low = measured_noise and observed.psf is not None and first.detector.spectrum is None
    for _ in range(_MOST_RETRIES * may_be_low):
        if attempt.misfit.excess is None:
            break
        noise = dataclasses.replace(problem.noise, detector=attempt.detector)
        raised = dataclasses.replace(problem, noise=noise.scaled(attempt.misfit.excess))
        attempt = _attempt(key, raised, settings["seed"], progress)
    if attempt is not first:
        notes.append(_concerns.about_raised_noise(first.detector.sigma, attempt.detector.sigma))
    notes += attempt.failures

    std = None
    if settings["uncertainty"]:
        std, concerns = _error_bars(key, attempt, settings["uncertainty_steps"], progress)
        notes += concerns

    units = problem.grid.units
    found = {name: float(v) * units.of_parameter(name) for name, v in attempt.params.items()}
    found.pop("sigma", None)
    return Restoration(
        image=attempt.scene,
        theta=problem.theta or found.pop("theta"),
        sigma=attempt.detector.sigma,
        converged=not attempt.failures,
        std=std,
        outliers=attempt.outliers,
        parameters=found,
        psf=_kernel(attempt),
        data=_shown_data(observed),
        residual=attempt.residual,
        misfit=first.misfit.text,
        trace=_trace(attempt),
        smoothing=None if problem.theta else problem.prior.knee,
        warnings=tuple(notes),
        settings=settings,
        noise=attempt.detector,
    )


def unchanged(observed: Observed, settings: dict[str, Any]) -> Restoration:
    """The result for an image whose channels are all constant."""
    data = _shown_data(observed)
    image = np.broadcast_to(np.nanmax(data, observed.space, keepdims=True), data.shape)
    zeros = np.zeros(data.shape)
    return Restoration(
        image=image.copy(),
        theta=0.0,
        sigma=0.0,
        converged=True,
        std=zeros.copy() if settings["uncertainty"] else None,
        outliers=zeros.copy() if settings["noise"] == "impulsive" else None,
        parameters={},
        psf=observed.psf if isinstance(observed.psf, np.ndarray) else None,
        data=data,
        residual=zeros,
        misfit=None,
        trace={},
        smoothing=None,
        warnings=("The image is constant, so it was returned unchanged.",),
        settings=settings,
        noise=white(observed, 0.0),
    )


def _shown_data(observed: Observed) -> np.ndarray:
    return (
        observed.y.copy()
        if observed.mask is None
        else np.where(observed.mask, observed.y, math.nan)
    )


def _attempt(key: PRNGKeyArray, problem: Problem, seed: int, progress: bool) -> _Attempt:
    with progress_bar(progress, "estimating", 2) as bar:
        fit, estimated, failures = None, {}, []
        if problem.unknowns:
            fit = jax.device_get(problem.estimate(key))
            estimated, failures = fit.params, _concerns.about_fit(fit)
        params: dict[str, Any] = dict(estimated)
        detector = problem.noise.detector
        if detector is None:
            sigma = float(params["sigma"]) * problem.grid.units.scale
            detector = white(problem.grid.observed, sigma)
        elif problem.refines and fit is not None:
            if (theta := problem.refine(estimated, seed)) is not None:
                params["theta"] = theta
                # θ no longer rests on SAPG's, however that ended.
                failures = failures if len(params) > 1 else []
            else:
                failures += _concerns.about_refinement()
        bar.set_description("solving")
        bar.update()
        model = problem.model(params)
        solution = problem.solve(model)
        failures += _concerns.about_solution(solution)
    x = solution.value
    judged = _judged(problem, detector, model, x)
    if (
        fit is not None
        and np.std(judged[0], problem.grid.observed.space).max() < _FLAT * detector.sigma
    ):
        failures = _concerns.about_flat_result()
    return _Attempt(problem, detector, fit, estimated, params, model, x, failures, *judged)


def _judged(
    problem: Problem, detector: Detector, model: Model, x: Array
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Misfit]:
    """The scene, the residual, any outliers, and the verdict on the fit."""
    grid, likelihood, observed = problem.grid, model.likelihood, problem.grid.observed
    assert isinstance(likelihood, Observation)
    scene, prediction = (
        grid.crop(f) * grid.units.scale + grid.units.offset for f in (x, predicted(likelihood, x))
    )
    if problem.floor is not None:
        scene = np.maximum(scene, problem.floor)  # float32 can leave it a hair below
        if detector.counts_photons:
            factor = _lost_flux(observed, prediction, problem.floor)
            scene, prediction = (
                problem.floor + factor * (f - problem.floor) for f in (scene, prediction)
            )

    residual, outliers = observed.y - prediction, None
    for limit, beyond in ((detector.lower, np.greater), (detector.upper, np.less)):
        if limit is not None:
            residual[(observed.y == limit) & beyond(residual, 0)] = 0
    if observed.mask is not None:
        residual *= observed.mask
    usual = residual / dataclasses.replace(problem.noise, detector=detector).levels(observed)
    if isinstance(likelihood, GaussianMixture):
        outliers = grid.crop(likelihood.outlier_probability(x))
        usual *= outliers < 0.5
    verdict = misfit(usual, prediction, observed, detector)
    return scene, residual, outliers, verdict if verdict.text else ringing(scene, observed)


def _lost_flux(observed: Observed, prediction: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The factor on each channel's light that makes it add up to that of the data.

    The prior dims whatever is bright. Where the data there count for less, that light is lost.
    """
    seen = True if observed.mask is None else observed.mask
    recorded, restored = (
        np.sum(field - floor, observed.space, keepdims=True, where=seen)
        for field in (observed.y, prediction)
    )
    return np.clip(recorded / np.where(restored > 0, restored, np.inf), 0.5, 2)


def _error_bars(
    key: PRNGKeyArray, attempt: _Attempt, steps: int | None, progress: bool
) -> tuple[np.ndarray, list[str]]:
    """With SAPG's θ: refining suits the MAP estimate alone."""
    problem, detector, grid = attempt.problem, attempt.detector, attempt.problem.grid
    factor = 1.0
    if detector.spectrum is not None and grid.observed.psf is None and not problem.theta:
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
                position=attempt.x,
                progress=progress,
            )
        if posterior.status != Status.few_samples:
            break
    std = grid.crop(posterior.std) * grid.units.scale
    if problem.noise.detector is not None:
        # A scene whose contrast follows its noise has errors that follow it too.
        std *= problem.noise.levels(grid.observed) / problem.noise.simplified().levels(
            grid.observed
        )
    return std, _concerns.about_posterior(posterior)


def _kernel(attempt: _Attempt) -> np.ndarray | None:
    given, likelihood = attempt.problem.grid.observed.psf, attempt.model.likelihood
    if not isinstance(given, Parametric):
        return given
    assert isinstance(likelihood, Observation) and isinstance(likelihood.operator, Convolution)
    return np.asarray(likelihood.operator._taps(), float)


def _trace(attempt: _Attempt) -> dict[str, np.ndarray]:
    if attempt.fit is None:
        return {}
    trace, units = attempt.fit.trace.trimmed(), attempt.problem.grid.units
    rows = {
        name: np.asarray(v, float) * units.of_parameter(name) for name, v in trace.params.items()
    }
    return {"step": np.asarray(trace.step), **rows}
