"""The stages of a restoration, and its results in the image's units."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.observed import Observed
from jaxsapg._storage.limits import check_size
from jaxsapg.noise import Detector
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, found_kernel, make_attempt
from jaxsapg.restoration._blur_check import about_psf
from jaxsapg.restoration._choice import Choice, bears_on_noise, chosen, needs_attempt
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._measuring import measure_noise, second_opinion
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._settings import Settings

_MOST_RETRIES = 3


def restored(observed: Observed, settings: Settings) -> Restoration:
    """Measure the noise, pose the problem, and then estimate, solve and judge."""
    observed, noise = measure_noise(observed, settings)
    found = second_opinion(observed, settings)
    problem = Problem.posed(observed, noise, found, settings.groundwork)
    return concluded(problem, found, settings)[0]


def concluded(
    problem: Problem, found: Detector | None, settings: Settings
) -> tuple[Restoration, Attempt]:
    """The result, and the attempt behind it. `found` is any second opinion on the noise."""
    check_size(problem.grid.shape, settings.memory_cost)
    observed = problem.observed
    key, notes = jax.random.key(settings.seed), _concerns.about_input(problem.observed)
    attempt, misfit = None, None
    if needs_attempt(problem, settings):
        first = make_attempt(key, problem)
        attempt = _with_raised_noise(key, first) if bears_on_noise(first, settings) else first
        if attempt is not first:
            notes.append(_concerns.about_raised_noise(first.detector.sigma, attempt.detector.sigma))
            misfit = first.misfit.text
    choice = chosen(key, problem, attempt, settings)
    notes += choice.attempt.failures
    notes += _concerns.about_saturation(choice.attempt.scene, observed, choice.attempt.detector)

    std = None
    if settings.uncertainty:
        std, concerns = choice.error_bars()
        notes += concerns
    misfit = misfit or choice.attempt.misfit.text
    if not settings.trust_psf and (variant := about_psf(problem.observed, choice.attempt.detector)):
        misfit = f"{variant} {misfit or ''}".strip()
    if misfit is None and not settings.has_sigma:
        misfit = _concerns.about_white_noise(found)
    return _result(choice, settings, std, misfit, notes), choice.attempt


def _with_raised_noise(key: PRNGKeyArray, attempt: Attempt) -> Attempt:
    """A wrong PSF, or noise that was missed, leaves σ too low, and deblurring would amplify it."""
    problem, settings = attempt.problem, attempt.problem.settings
    is_measured = not settings.has_sigma and settings.noise != "poisson"
    # A measured spectrum has taken both in already.
    may_be_low = (
        is_measured and problem.observed.psf is not None and attempt.detector.spectrum is None
    )
    for _ in range(_MOST_RETRIES * may_be_low):
        if attempt.misfit.excess is None:
            break
        noise = dataclasses.replace(problem.noise, detector=attempt.detector)
        attempt = make_attempt(
            key, dataclasses.replace(problem, noise=noise.scaled(attempt.misfit.excess))
        )
    return attempt


def _result(
    choice: Choice, settings: Settings, std: np.ndarray | None, misfit: str | None, notes: list[str]
) -> Restoration:
    attempt = choice.attempt
    problem, trace = attempt.problem, _trace(attempt)
    observed, units = problem.observed, problem.units
    found = {name: float(v) * units.of_parameter(name) for name, v in attempt.params.items()}
    found.pop("sigma", None)
    weight = found.pop("theta", math.nan)
    # Whether θ is the one that the attempt estimated.
    is_traced = next(iter(choice.shares)) == problem.settings.prior and not settings.theta
    if not is_traced:
        trace.pop("theta", None)
    return Restoration(
        image=attempt.scene - settings.removed_level,
        theta=choice.theta or weight,
        sigma=attempt.detector.sigma,
        converged=not attempt.failures,
        std=std,
        outliers=attempt.outliers,
        parameters=found,
        psf=found_kernel(attempt),
        data=observed.shown,
        residual=attempt.residual,
        misfit=misfit,
        trace=trace if len(trace) > 1 else {},
        smoothing=problem.prior.knee if is_traced else None,
        warnings=tuple(notes),
        settings=settings.recorded(
            observed, refined=problem.refines, nonnegative=problem.floor is not None
        ),
        noise=attempt.detector,
        priors=choice.shares,
    )


def unchanged(observed: Observed, settings: Settings) -> Restoration:
    """The result for an image whose channels are all constant."""
    data = observed.shown
    image = np.broadcast_to(np.nanmax(data, observed.space, keepdims=True), data.shape)
    zeros = np.zeros(data.shape)
    return Restoration(
        image=image.copy(),
        theta=0.0,
        sigma=0.0,
        converged=True,
        std=zeros.copy() if settings.uncertainty else None,
        outliers=zeros.copy() if settings.noise == "impulsive" else None,
        parameters={},
        psf=observed.psf if isinstance(observed.psf, np.ndarray) else None,
        data=data,
        residual=zeros,
        misfit=None,
        trace={},
        smoothing=None,
        warnings=("The image is constant, so it was returned unchanged.",),
        settings=settings.recorded(
            observed, refined=settings.may_refine, nonnegative=bool(settings.nonnegative)
        ),
        noise=white(observed, 0.0),
    )


def _trace(attempt: Attempt) -> dict[str, np.ndarray]:
    if attempt.fit is None:
        return {}
    trace, units = attempt.fit.trace.trimmed(), attempt.problem.units
    rows = {
        name: np.asarray(v, float) * units.of_parameter(name) for name, v in trace.params.items()
    }
    return {"step": np.asarray(trace.step), **rows}
