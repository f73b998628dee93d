"""The stages of a restoration, and its results in the image's units."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.likelihoods._base import Observation
from jaxsapg.operators import Convolution
from jaxsapg.psf import Parametric
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, make_attempt
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._error_bars import error_bars
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration

_MOST_RETRIES = 3


def run(
    problem: Problem, settings: dict[str, Any], *, measured_noise: bool, progress: bool
) -> Restoration:
    key, observed = jax.random.key(settings["seed"]), problem.grid.observed
    attempt = first = make_attempt(key, problem, settings["seed"], progress)
    notes = _concerns.about_input(observed)
    # A wrong PSF, or noise that was missed, leaves σ too low, and deblurring would amplify it.
    # A measured spectrum has taken both in already.
    may_be_low = measured_noise and observed.psf is not None and first.detector.spectrum is None
    for _ in range(_MOST_RETRIES * may_be_low):
        if attempt.misfit.excess is None:
            break
        noise = dataclasses.replace(problem.noise, detector=attempt.detector)
        raised = dataclasses.replace(problem, noise=noise.scaled(attempt.misfit.excess))
        attempt = make_attempt(key, raised, settings["seed"], progress)
    if attempt is not first:
        notes.append(_concerns.about_raised_noise(first.detector.sigma, attempt.detector.sigma))
    notes += attempt.failures

    std = None
    if settings["uncertainty"]:
        std, concerns = error_bars(key, attempt, settings["uncertainty_steps"], progress)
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


def _kernel(attempt: Attempt) -> np.ndarray | None:
    given, likelihood = attempt.problem.grid.observed.psf, attempt.model.likelihood
    if not isinstance(given, Parametric):
        return given
    assert isinstance(likelihood, Observation) and isinstance(likelihood.operator, Convolution)
    return np.asarray(likelihood.operator._taps(), float)


def _trace(attempt: Attempt) -> dict[str, np.ndarray]:
    if attempt.fit is None:
        return {}
    trace, units = attempt.fit.trace.trimmed(), attempt.problem.grid.units
    rows = {
        name: np.asarray(v, float) * units.of_parameter(name) for name, v in trace.params.items()
    }
    return {"step": np.asarray(trace.step), **rows}
