"""The stages of a restoration, and its results in the image's units."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._model import Model
from jaxsapg._status import Status
from jaxsapg.estimation import Fit
from jaxsapg.likelihoods import GaussianMixture
from jaxsapg.likelihoods._base import Observation
from jaxsapg.operators import Convolution
from jaxsapg.psf import Parametric
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._misfit import Misfit, misfit
from jaxsapg.restoration._problem import Problem, predicted
from jaxsapg.restoration._result import Restoration
from jaxsapg.runs import Posterior, SamplingWarning, sample
from jaxsapg.runs._progress import progress_bar

_MOST_RETRIES = 3
_CHAIN_LENGTHS = (1500, 7500)


class _Attempt(NamedTuple):
    problem: Problem
    fit: Fit | None
    # With the marginal likelihood's parameters. Refining suits the MAP estimate alone.
    model: Model
    x: Array
    # Those behind x, in the image's units.
    parameters: dict[str, float]
    failures: list[str]
    residual: np.ndarray
    outliers: np.ndarray | None
    misfit: Misfit


def run(
    problem: Problem, settings: dict[str, Any], *, measured_noise: bool, progress: bool
) -> Restoration:
    key = jax.random.key(settings["seed"])
    attempt = _attempt(key, problem, settings["refine"], progress)
    verdict, notes = attempt.misfit.text, _concerns.about_input(problem.grid.observed)
    # Correlated noise and a wrong PSF both make σ come out too low, which would wreck the result.
    for _ in range(_MOST_RETRIES * measured_noise):
        if attempt.misfit.excess is None:
            break
        noise = dataclasses.replace(
            problem.noise, sigma=attempt.parameters["sigma"] * attempt.misfit.excess
        )
        attempt = _attempt(
            key, dataclasses.replace(problem, noise=noise), settings["refine"], progress
        )
    if attempt.problem is not problem:
        notes.append(_concerns.about_raised_noise(problem.noise.sigma, attempt.parameters["sigma"]))
    notes += attempt.failures

    grid, std = attempt.problem.grid, None
    if settings["uncertainty"]:
        posterior = _sampled(key, attempt, settings["uncertainty_steps"], progress)
        notes += _concerns.about_posterior(posterior)
        std = grid.crop(posterior.std) * grid.units.scale

    observed, parameters = grid.observed, dict(attempt.parameters)
    return Restoration(
        image=grid.crop(attempt.x) * grid.units.scale + grid.units.offset,
        theta=parameters.pop("theta"),
        sigma=parameters.pop("sigma"),
        converged=not attempt.failures,
        std=std,
        outliers=attempt.outliers,
        parameters=parameters,
        psf=_kernel(attempt),
        data=observed.y if observed.mask is None else np.where(observed.mask, observed.y, math.nan),
        residual=attempt.residual,
        misfit=verdict,
        trace=_trace(attempt),
        smoothing=None if problem.theta else problem.prior.knee,
        warnings=tuple(notes),
        settings=settings,
    )


def _attempt(key: PRNGKeyArray, problem: Problem, refine: bool, progress: bool) -> _Attempt:
    fit, failures = None, []
    params: dict[str, Array] = {}
    with progress_bar(progress, "estimating", 2) as bar:
        if problem.model.unknowns:
            fit = jax.device_get(problem.estimate(key))
            failures += _concerns.about_fit(fit, problem.is_flat(fit))
            params = fit.params
        model = problem.model.given(**params)
        if refine and not failures:
            refined = problem.refine(key, params)
            failures += _concerns.about_refinement(refined)
            params = params | (refined.params if refined.converged else {})
        bar.set_description("solving")
        bar.update()
        solution = problem.solve(problem.model.given(**params))
        failures += _concerns.about_solution(solution)

    given = {"theta": problem.theta, "sigma": problem.noise.sigma}
    found = {
        name: float(value) * problem.grid.units.of_parameter(name) for name, value in params.items()
    }
    found |= {name: float(value) for name, value in given.items() if value is not None}
    checks = _fit_to_data(problem, model, solution.value, found["sigma"])
    return _Attempt(problem, fit, model, solution.value, found, failures, *checks)


def _sampled(key: PRNGKeyArray, attempt: _Attempt, steps: int | None, progress: bool) -> Posterior:
    chain_key = jax.random.fold_in(key, 1)
    for length in _CHAIN_LENGTHS if steps is None else (steps,):
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            posterior = sample(
                chain_key, attempt.model, steps=length, position=attempt.x, progress=progress
            )
        if posterior.status != Status.few_samples:
            break
    return posterior


def _fit_to_data(
    problem: Problem, model: Model, x: Array, sigma: float
) -> tuple[np.ndarray, np.ndarray | None, Misfit]:
    grid, likelihood, observed = problem.grid, model.likelihood, problem.grid.observed
    assert isinstance(likelihood, Observation)
    prediction = grid.crop(predicted(likelihood, x)) * grid.units.scale
    prediction += grid.units.offset + getattr(problem.noise, "background", 0)
    residual, outliers = observed.y - prediction, None
    if observed.mask is not None:
        residual *= observed.mask
    usual = residual / problem.noise.levels(sigma, prediction)
    if isinstance(likelihood, GaussianMixture):
        outliers = grid.crop(likelihood.outlier_probability(x))
        usual *= outliers < 0.5
    return residual, outliers, misfit(usual, observed.mask, observed.space)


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
