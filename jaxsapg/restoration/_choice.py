"""From the prior that was asked for to the scene."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import scaled, total
from jaxsapg._core.progress import progress_bar
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, Scene, with_scene
from jaxsapg.restoration._blend import best_blend, is_mostly_dark
from jaxsapg.restoration._error_bars import error_bars
from jaxsapg.restoration._estimator import Estimator, Solved, settled
from jaxsapg.restoration._learned import Learned, needs_start
from jaxsapg.restoration._points import Points
from jaxsapg.restoration._priors import PRIORS
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._settings import Settings


class Choice(NamedTuple):
    """A judged scene and the priors behind it. θ and the error bars are those of the first."""

    attempt: Attempt
    shares: dict[str, float]
    # None leaves it to the attempt.
    theta: float | None
    error_bars: Callable[[], tuple[np.ndarray, list[str]]]


def needs_attempt(problem: Problem, settings: Settings) -> bool:
    """Whether the prior is a weighted penalty, or needs one for a start or for an unknown."""
    if settings.prior not in ("learned", "points") or problem.unknowns != ("theta",):
        return True
    return settings.prior == "learned" and needs_start(problem)


def bears_on_noise(first: Attempt, settings: Settings) -> bool:
    """Whether its misfit would be the prior's too. Total variation cannot fit stars."""
    return settings.prior != "points" and not (settings.prior == "auto" and is_mostly_dark(first))


def chosen(
    key: PRNGKeyArray, problem: Problem, first: Attempt | None, settings: Settings
) -> Choice:
    """`first` is the attempt with the settings' `groundwork`, if one was needed."""
    shares, tv = {settings.prior: 1.0}, None
    if first is not None:
        if settings.prior in PRIORS:
            return Choice(first, shares, settings.theta, functools.partial(error_bars, key, first))
        problem = settled(first)
        tv = Solved(problem, first)
    with progress_bar(settings.progress, "fitting the prior", 1):
        estimators: dict[str, Estimator] = {
            "learned": Learned(problem, tv, settings.theta),
            "points": Points(problem, settings.theta),
        }
        if tv is not None and settings.prior == "auto":
            estimators, shares = best_blend(tv)
        estimates = {name: estimators[name].estimate for name in shares}
    parts = [scaled(share, estimates[name].scene) for name, share in shares.items()]
    scene = Scene(*map(total, zip(*parts, strict=True)))
    _concerns.check_scene(scene.shown)
    failures = [failure for each in estimates.values() for failure in each.failures]
    if first is not None and len(first.params) > 1:
        failures += first.failures  # the blur or the noise that it estimated are still in use
    attempt = with_scene(problem, first, scene, list(dict.fromkeys(failures)))
    leader = next(iter(shares))
    return Choice(attempt, shares, estimates[leader].theta, estimators[leader].error_bars)
