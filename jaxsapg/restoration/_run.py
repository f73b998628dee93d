"""The stages of a restoration, and its results in the image's units."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import total
from jaxsapg._core.observed import Observed
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.limits import check_size
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, found_kernel, make_attempt, with_scene
from jaxsapg.restoration._blend import best_shares, candidates
from jaxsapg.restoration._detectors import white
from jaxsapg.restoration._error_bars import error_bars
from jaxsapg.restoration._estimator import Estimator, Solved, settled
from jaxsapg.restoration._learned import Learned, needs_start
from jaxsapg.restoration._measuring import measure_noise, second_opinion
from jaxsapg.restoration._points import Points
from jaxsapg.restoration._priors import PRIORS
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._settings import Settings

_MOST_RETRIES = 3


class _Choice(NamedTuple):
    """The priors behind a scene. θ and the error bars are those of the first."""

    shares: dict[str, float]
    # None leaves it to the attempt.
    theta: float | None
    error_bars: Callable[[], tuple[np.ndarray, list[str]]]


def restored(observed: Observed, settings: Settings) -> Restoration:
    """Measure the noise, pose the problem, and then estimate, solve and judge."""
    observed, noise = measure_noise(observed, settings)
    found = second_opinion(observed, settings)
    problem = Problem.posed(observed, noise, found, settings.groundwork)
    check_size(problem.grid.shape, settings.memory_cost)

    key, notes = jax.random.key(settings.seed), _concerns.about_input(problem.observed)
    first = attempt = None
    if _needs_attempt(problem, settings):
        first = make_attempt(key, problem)
        attempt = _with_raised_noise(key, first)
        if attempt is not first:
            notes.append(_concerns.about_raised_noise(first.detector.sigma, attempt.detector.sigma))
    # What called for more noise stays the verdict on the fit.
    misfit = None if first is None or attempt is first else first.misfit.text

    if settings.prior in PRIORS:
        assert attempt is not None
        choice = _Choice(
            {settings.prior: 1.0}, settings.theta, functools.partial(error_bars, key, attempt)
        )
    else:
        attempt, choice = _adapted(
            problem if attempt is None else attempt.problem, attempt, settings
        )
    notes += attempt.failures

    std = None
    if settings.uncertainty:
        std, concerns = choice.error_bars()
        notes += concerns
    misfit = misfit or attempt.misfit.text
    if misfit is None and not settings.has_sigma:
        misfit = _concerns.about_white_noise(found)
    return _result(attempt, choice, settings, std, misfit, notes)


def _needs_attempt(problem: Problem, settings: Settings) -> bool:
    """Whether the prior is a weighted penalty, or needs one for a start or for an unknown."""
    if settings.prior not in ("learned", "points") or problem.unknowns != ("theta",):
        return True
    return settings.prior == "learned" and needs_start(problem)


def _adapted(
    problem: Problem, first: Attempt | None, settings: Settings
) -> tuple[Attempt, _Choice]:
    """The attempt with the scene of a prior that is no weighted penalty."""
    tv = None if first is None else Solved(settled(first), first)
    known, shares = problem if tv is None else tv.problem, {settings.prior: 1.0}
    with progress_bar(settings.progress, "fitting the prior", 1):
        if settings.prior == "learned":
            estimators: dict[str, Estimator] = {"learned": Learned(known, tv, settings.theta)}
        elif settings.prior == "points":
            estimators = {"points": Points(known, settings.theta)}
        else:
            assert tv is not None
            estimators = candidates(tv)
            shares = best_shares(estimators)
        estimates = {name: estimators[name].estimate for name in shares}
    x = total(share * estimates[name].x for name, share in shares.items())
    shown = total(share * estimates[name].shown for name, share in shares.items())
    failures = [failure for each in estimates.values() for failure in each.failures]
    if first is not None and len(first.params) > 1:
        failures += first.failures  # the blur or the noise that it estimated are still in use
    leader = next(iter(shares))
    choice = _Choice(shares, estimates[leader].theta, estimators[leader].error_bars)
    return with_scene(problem, first, x, shown, list(dict.fromkeys(failures))), choice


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
    attempt: Attempt,
    choice: _Choice,
    settings: Settings,
    std: np.ndarray | None,
    misfit: str | None,
    notes: list[str],
) -> Restoration:
    problem, trace = attempt.problem, _trace(attempt)
    observed, units, image = problem.observed, problem.grid.units, attempt.scene
    found = {name: float(v) * units.of_parameter(name) for name, v in attempt.params.items()}
    found.pop("sigma", None)
    weight = found.pop("theta", math.nan)
    # Whether θ is the one that the attempt estimated.
    is_traced = next(iter(choice.shares)) == problem.settings.prior and not settings.theta
    if not is_traced:
        trace.pop("theta", None)
    if settings.noise == "poisson":
        image = image - (
            (settings.offset or 0) if settings.background is None else settings.background
        )
    return Restoration(
        image=image,
        theta=choice.theta or weight,
        sigma=attempt.detector.sigma,
        converged=not attempt.failures,
        std=std,
        outliers=attempt.outliers,
        parameters=found,
        psf=found_kernel(attempt),
        data=_shown_data(observed),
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
    data = _shown_data(observed)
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


def _shown_data(observed: Observed) -> np.ndarray:
    return (
        observed.y.copy()
        if observed.mask is None
        else np.where(observed.mask, observed.y, math.nan)
    )


def _trace(attempt: Attempt) -> dict[str, np.ndarray]:
    if attempt.fit is None:
        return {}
    trace, units = attempt.fit.trace.trimmed(), attempt.problem.grid.units
    rows = {
        name: np.asarray(v, float) * units.of_parameter(name) for name, v in trace.params.items()
    }
    return {"step": np.asarray(trace.step), **rows}
