"""The blend of other methods' scenes whose estimated error is least.

SURE is quadratic in the shares, so two runs of each part give it for every blend.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import total
from jaxsapg._core.host import is_eager, mapped, on_host, scalar, when, xp
from jaxsapg._core.status import Status
from jaxsapg._core.threads import in_threads
from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._held_out import HeldOut
from jaxsapg.restoration._methods._learned import Learned, needs_start, variance_factor
from jaxsapg.restoration._methods._penalised import SMOOTH, TOTAL_VARIATION
from jaxsapg.restoration._methods._points import Points
from jaxsapg.restoration._methods._problem import Problem, is_small
from jaxsapg.restoration._methods._risk import nudges, risk_terms

_LEARNED = Learned()
_PARTS: dict[str, Method] = {
    "learned": _LEARNED,
    "tv": TOTAL_VARIATION,
    "smooth": SMOOTH,
    "points": Points(),
}
# The smooth prior's own θ is usually near this share of total variation's.
_SMOOTH_WEIGHT = 0.65


class Blend(Method):
    """θ, and in a picture the error bars, are those of the part with the greatest share.

    `Parameters.learned` has the parameters of each part that was tried.
    """

    memory: ClassVar[float] = 4.0
    # Every part is applied twice to the sample, so it must be small.
    sample_above: ClassVar[float] = 2**16

    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        return self.fit_apply(key, problem)[0]

    def fit_apply(self, key: PRNGKeyArray, problem: Problem) -> tuple[Parameters, Estimate]:
        if problem.is_picture and not needs_start(problem):
            both = _each(
                problem, lambda name: _PARTS[name].fit_apply(key, problem), ["tv", "learned"]
            )
            (tv, first), (learned, second) = both.values()
        else:
            tv, first = TOTAL_VARIATION.fit_apply(key, problem)
            learned, second = _LEARNED.continued(key, problem, tv, first)
        smooth = Parameters(
            _SMOOTH_WEIGHT * tv.theta, _SMOOTH_WEIGHT * tv.learned, reported=tv.reported
        )
        # In alphabetical order, as JAX leaves a dict, so that a tie has the same leader everywhere.
        fits = {"learned": learned, "smooth": smooth, "tv": tv}
        done = {"learned": second, "tv": first}

        best = _by_risk(key, problem, fits, done) if problem.is_picture else _by_gaps(problem, fits)
        shares = {name: scalar(share) for name, share in zip(fits, best, strict=True)}
        thetas = xp.stack([xp.asarray(fit.theta, float) for fit in fits.values()])
        status = Status.where(xp.asarray(shares["tv"] > 0), tv.status, Status.converged)
        parameters = Parameters(
            scalar(xp.take(thetas, best.argmax())),
            fits,
            status,
            tv.trace,
            shares,
            raised_by=tv.raised_by,
            reported=tv.reported,
        )
        return parameters, _blended(problem, parameters, done)

    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        return _blended(problem, parameters, {})

    def std(
        self, key: PRNGKeyArray, problem: Problem, parameters: Parameters, estimate: Estimate
    ) -> tuple[Array, Status]:
        if not problem.is_picture:
            return super().std(key, problem, parameters, estimate)
        shares: Any = parameters.shares
        leader = xp.stack(list(shares.values())).argmax()
        found = 0 * estimate.scene, Status.converged
        for index, name in enumerate(shares):

            def own(name: str = name) -> tuple[Any, Status]:
                std, status = _PARTS[name].std(key, problem, parameters.learned[name], estimate)
                return std.astype(estimate.scene.dtype), status

            found = when(leader == index, own, found)
        return found


def _each(problem: Problem, work: Callable[[str], Any], names: Iterable[str]) -> dict[str, Any]:
    """By the parts' names. No part keeps two cores busy for long, so they run side by side."""
    names, at_once = list(names), is_eager(problem.y) and is_small(problem)
    return dict(zip(names, in_threads(work, names, at_once), strict=True))


def _fitted(estimate: Estimate) -> Any:
    return (on_host(estimate.scene) + estimate.unshown).astype(np.float32)


def _by_gaps(problem: Problem, fits: dict) -> Any:
    """The shares that best predict measurements which were left out."""
    held = HeldOut.of(problem)
    scenes = (_PARTS[name].apply(held.rest, fit).scene for name, fit in fits.items())
    rows = xp.stack([held.residual(scene).ravel() for scene in scenes])
    return _best_shares((rows.conj() @ rows.T).real, np.zeros(len(fits)))


def _by_risk(key: PRNGKeyArray, problem: Problem, fits: dict, done: dict[str, Estimate]) -> Any:
    """The shares by SURE. If points are tried too, they are added to `fits`."""
    sample = problem.sample
    trials = done if sample is problem else {}
    untried = [name for name in fits if name not in trials]
    trials |= _each(sample, lambda name: _PARTS[name].apply(sample, fits[name]), untried)
    # The learned prior allows for noise that the measurement missed, and so must its judge.
    is_rough = problem.hints.is_noise_rough
    steps = nudges(key, sample, variance_factor(problem) - 1) if is_rough else nudges(key, sample)
    best = _least_risk(sample, fits, trials, steps)
    if is_rough:
        # Noise that was missed counts for detail in the estimate, which so favours whatever
        # removes least. The learned prior is the best on nearly all real pictures.
        best = (best + np.array([name == "learned" for name in fits])) / 2

    if problem.hints.is_mostly_dark:
        fits["points"], trials["points"] = _PARTS["points"].fit_apply(key, sample)
        # An empty sky shows correlations of the noise that the detector's measurement can miss.
        sky = sample.y - on_host(sample.predicted(_fitted(trials["points"])))
        sky = sky if sample.observed is None else sky * sample.observed
        steps = nudges(key, sample, 0.0, sky)
        # Bright cores count for less, by their own noise and by the error of the PSF.
        weights = sample.detector.sigma / xp.hypot(sample.std, trials["points"].model_error)
        # It is all or nothing, since any share of another part would bring its rings back.
        has_won = _least_risk(sample, fits, trials, steps, weights)[-1] > 0.5
        best = xp.append(xp.where(has_won, 0, best), has_won)
    return best


def _least_risk(
    problem: Problem,
    fits: dict,
    estimates: dict[str, Estimate],
    steps: list[Any],
    weights: Any = 1.0,
) -> Any:
    """The shares of the blend that has the least estimated error."""

    def scenes(step: Any) -> list[Any]:
        nudged = dataclasses.replace(problem, y=problem.y + step)
        found = _each(nudged, lambda name: _PARTS[name].apply(nudged, fits[name]), fits)
        return [_fitted(each) for each in found.values()]

    own = [_fitted(estimates[name]) for name in fits]
    misfit, response = risk_terms(
        problem.likelihood(), steps, own, mapped(scenes, steps, is_eager(problem.y)), weights
    )
    return _best_shares(misfit, response)


def _best_shares(misfit: Any, response: Any) -> Any:
    """The s, in tenths that add up to 1, for which sᵀ·misfit·s + 2·responseᵀs is least."""
    choices = itertools.combinations_with_replacement(np.eye(len(misfit), dtype=int), 10)
    blends = np.sum(list(choices), 1) / 10
    return xp.take(blends, xp.sum((blends @ misfit + 2 * response[None]) * blends, 1).argmin(), 0)


def _blended(problem: Problem, parameters: Parameters, done: dict[str, Estimate]) -> Estimate:
    """The parts that have a share are applied, unless they are `done`."""
    zeros, parts, status = np.zeros(problem.shape, np.float32), [], Status.converged
    for name, share in (parameters.shares or {}).items():

        def weighted(name: str = name, share: Any = share) -> tuple[list[Any], Status]:
            own = on_host(done.get(name) or _PARTS[name].apply(problem, parameters.learned[name]))
            fields = own.scene, own.unshown, own.model_error
            return [(zeros + share * field).astype(zeros.dtype) for field in fields], own.status

        fields, ending = when(share > 0, weighted, ([zeros] * 3, Status.converged))
        parts.append(fields)
        status = Status.where(status == Status.converged, ending, status)
    scene, unshown, model_error = map(total, zip(*parts, strict=True))
    return Estimate(scene, status, unshown, model_error)
