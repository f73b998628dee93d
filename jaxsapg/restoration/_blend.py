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
# Sources are looked for if half of the image lies within this share of its range from the bottom.
_DARK_SHARE = 0.1


def candidates(tv: Solved) -> dict[str, Estimator]:
    problem = tv.problem
    smooth = dataclasses.replace(
        problem, settings=dataclasses.replace(problem.settings, prior="smooth")
    )
    found: dict[str, Estimator] = {
        "learned": Learned(problem, tv),
        "tv": tv,
        "smooth": Rival(smooth, float(tv.attempt.params["theta"])),
    }
    if is_mostly_dark(tv.attempt):
        found["points"] = Points(problem)
    return found


def best_shares(estimators: dict[str, Estimator]) -> dict[str, float]:
    """With the greatest first and none that is 0."""
    problem = estimators["tv"].problem
    likelihood = problem.noise.likelihood(problem.sample)
    scenes = [each.trial(None) for each in estimators.values()]
    residual = None
    if "points" in estimators:
        # An empty sky shows correlations of the noise that the detector's measurement can miss.
        residual = np.asarray(likelihood.masked(likelihood.y - predicted(likelihood, scenes[-1])))
    terms = [
        risk_terms(likelihood, nudge, scenes, [each.trial(nudge) for each in estimators.values()])
        for nudge in nudges(problem.noise, problem.sample, problem.settings.seed, residual)
    ]
    misfit, response = (np.mean(each, 0, float) for each in zip(*terms, strict=True))
    choices = itertools.combinations_with_replacement(np.eye(len(scenes), dtype=int), _PARTS)
    blends = np.sum(list(choices), 1) / _PARTS
    best = blends[np.argmin(np.sum((blends @ misfit + response) * blends, 1))]
    if list(estimators)[best.argmax()] == "points":
        return {"points": 1.0}  # any share of another prior would bring its rings back
    if problem.observed.psf is not None:
        # The estimate sees only what the blur lets through, and underrates the best prior.
        best = (best + (np.arange(len(best)) == best.argmax())) / 2
    ranked = sorted(zip(estimators, best.round(2).tolist(), strict=True), key=lambda pair: -pair[1])
    return {name: share for name, share in ranked if share}


def is_mostly_dark(attempt: Attempt) -> bool:
    bottom, middle, top = np.quantile(attempt.scene, [0.02, 0.5, 1], attempt.problem.observed.space)
    return bool(np.all(middle - bottom <= _DARK_SHARE * (top - bottom)))
