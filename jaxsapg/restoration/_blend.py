"""Choosing among the priors: the blend of their scenes whose estimated error is least."""

import dataclasses
import itertools

import numpy as np

from jaxsapg.restoration._attempt import Attempt
from jaxsapg.restoration._estimator import Estimator, Rival, Solved
from jaxsapg.restoration._learned import Learned
from jaxsapg.restoration._points import Points
from jaxsapg.restoration._problem import predicted
from jaxsapg.restoration._risk import nudges, risk_terms

_PARTS = 10
# The smooth prior's own θ is usually near this share of total variation's.
_SMOOTH_WEIGHT = 0.65
# Sources are looked for if so much of the image lies within this share of its range of the bottom.
_DARK_AREA, _DARK_SHARE = 0.8, 0.15


def best_blend(tv: Solved) -> tuple[dict[str, Estimator], dict[str, float]]:
    """The priors that were tried, and the shares that are not 0, the greatest first."""
    problem = tv.problem
    smooth = dataclasses.replace(problem.settings, prior="smooth")
    learned = Learned(problem, tv)
    tried: dict[str, Estimator] = {
        "learned": learned,
        "tv": tv,
        "smooth": Rival(
            dataclasses.replace(problem, settings=smooth),
            _SMOOTH_WEIGHT * float(tv.attempt.params["theta"]),
        ),
    }
    scenes = [each.trial(None) for each in tried.values()]
    if is_mostly_dark(tv.attempt):
        points = Points(problem)
        likelihood, sources = problem.noise.likelihood(problem.sample), points.trial(None)
        # An empty sky shows correlations of the noise that the detector's measurement can miss.
        sky = np.asarray(likelihood.masked(likelihood.y - predicted(likelihood, sources)))
        steps = nudges(problem.noise, problem.sample, problem.settings.seed, sky)
        # It is all or nothing, since any share of another prior would bring its rings back.
        if _least_risk([points, *tried.values()], [sources, *scenes], steps)[0] > 0.5:
            return {"points": points}, {"points": 1.0}

    noise = problem.noise
    if problem.observed.psf is None:
        # The learned prior allows for noise that the measurement missed, and so must its judge.
        noise = noise.scaled(learned.theta ** (1 / 3))
    steps = nudges(noise, problem.sample, problem.settings.seed)
    best = _least_risk(list(tried.values()), scenes, steps)
    if problem.observed.psf is not None or learned.theta > 1:
        # The estimate sees only what the blur lets through and the noise that was measured, and so
        # underrates the best prior.
        best = (best + (np.arange(len(best)) == best.argmax())) / 2
    ranked = sorted(zip(tried, best.round(2).tolist(), strict=True), key=lambda pair: -pair[1])
    return tried, {name: share for name, share in ranked if share}


def _least_risk(
    tried: list[Estimator], scenes: list[np.ndarray], steps: list[np.ndarray]
) -> np.ndarray:
    problem = tried[0].problem
    likelihood = problem.noise.likelihood(problem.sample)
    terms = [
        risk_terms(likelihood, step, scenes, [each.trial(step) for each in tried]) for step in steps
    ]
    misfit, response = (np.mean(each, 0, float) for each in zip(*terms, strict=True))
    choices = itertools.combinations_with_replacement(np.eye(len(tried), dtype=int), _PARTS)
    blends = np.sum(list(choices), 1) / _PARTS
    return blends[np.argmin(np.sum((blends @ misfit + response) * blends, 1))]


def is_mostly_dark(attempt: Attempt) -> bool:
    bottom, most, top = np.quantile(
        attempt.scene, [0.02, _DARK_AREA, 1], attempt.problem.observed.space
    )
    return bool(np.all(most - bottom <= _DARK_SHARE * (top - bottom)))
