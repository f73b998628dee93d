"""The level of the noise in one image, and its outliers.

The marginal likelihood's own σ comes out a few per cent low, so it serves only where an image has
no whole patches. Outliers are found under a mixture of two Gaussians and total variation, and every
method then takes them for missing pixels.
"""

import dataclasses
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsapg import noise
from jaxsapg._core.host import scalar, shifts, xp
from jaxsapg._core.observed import Observed
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import Unknown
from jaxsapg.estimation import Settled
from jaxsapg.likelihoods import Gaussian, GaussianMixture, Observation
from jaxsapg.restoration._calibrate._posing import Calibration, posed
from jaxsapg.restoration._methods import (
    TOTAL_VARIATION,
    Parameters,
    Problem,
    chain_sigma,
    minimised,
    precision,
)
from jaxsapg.restoration._plan import FEWEST_OUTLIERS, Decisions, Grid

# Outliers any smaller, in units of σ, could stand in for the noise itself.
_SMALLEST_OUTLIERS = 5.0
# The prior cuts off the top of a line or a star too, but there the neighbours lead up to the value.
# Even one of two equal outliers lies a third of its height from their cubic.
_SMOOTH_SHARE = 0.3


def calibrate(key: PRNGKeyArray, decisions: Decisions, observed: Observed) -> Calibration:
    found, planned = measured(decisions, observed), decisions.facts.noise
    if planned.level != "estimated" and planned.outliers is None:
        return found
    fit = fitted(key, decisions, observed, found)
    if planned.level != "estimated":
        return found._replace(fit=fit)
    sigma = scalar(fit.learned["sigma"]) * found.scale
    return found._replace(factor=sigma / planned.detector.sigma, sigma=sigma, fit=fit)


def measured(decisions: Decisions, observed: Observed) -> Calibration:
    """What needs no scene. Each figure is the planned one, times its change from that image."""
    planned, detector = decisions.facts.observed, decisions.facts.noise.detector

    def level(image: Observed) -> Any:
        return noise.level(image.start, detector, psf=image.psf, mask=image.mask)

    def power(image: Observed) -> Any:
        return xp.mean(image.seen(detector.std(image.y)) ** 2)

    factor = growth = 1.0
    if observed is not planned and decisions.facts.noise.level == "measured":
        factor = level(observed) / level(planned)
    if observed is not planned and detector.counts_photons:
        growth = scalar(xp.sqrt(power(observed) / power(planned)))
    offset, scale = dataclasses.replace(observed, y=observed.start).moments
    # Outliers may be all that varies.
    scale = scalar(xp.maximum(scale, 1e-3 * detector.sigma))
    if (found := decisions.facts.found) and not decisions.facts.options.has_sigma:
        # To the solver the kernel's error is more noise, and would ring if it were left out.
        factor = scalar(xp.hypot(factor, found.noise / detector.sigma))
    return Calibration(offset, scale, factor, detector.sigma * factor * growth)


def fitted(
    key: PRNGKeyArray,
    decisions: Decisions,
    observed: Observed,
    calibration: Calibration,
    **options: Any,
) -> Parameters:
    """The unknowns of the noise and of the blur, by marginal likelihood under total variation."""
    problem = posed(decisions, *decisions.sample_of(observed), calibration)
    options = {"stop": Settled(precision(problem), min_steps=30)} | options
    fit = TOTAL_VARIATION.sapg(key, problem, _likelihood(decisions, problem), **options)
    # The outliers' rate and size rest on their bounds when there are none, which is no fault.
    is_fine = (fit.status == Status.on_bound) & ("outlier_rate" in fit.learned)
    return fit._replace(status=Status.where(is_fine, Status.converged, fit.status))


def outlier_probabilities(
    decisions: Decisions, observed: Observed, grid: Grid, calibration: Calibration
) -> Any:
    """For each pixel of an image or of its sample; None unless the noise is impulsive."""
    if decisions.facts.noise.outliers is None or calibration.fit is None:
        return None
    problem = posed(decisions, observed, grid, calibration)
    known = {name: xp.asarray(value) for name, value in calibration.fit.learned.items()}
    likelihood: Any = _likelihood(decisions, problem, known)
    x = minimised(problem, TOTAL_VARIATION.model(problem, calibration.fit.theta, likelihood)).scene
    misfit = grid.cropped(problem.y - problem.predicted(x)) * calibration.scale
    odds, y = grid.cropped(likelihood.outlier_probability(x)), observed.filled(observed.y)
    is_sharp = _roughness(y, observed) > _SMOOTH_SHARE * abs(misfit)
    # Outliers that lie side by side can lead up to one another.
    others = xp.where(is_sharp & (odds > 0.5), y - misfit, y)
    return odds * (is_sharp | (_roughness(others, observed) > _SMOOTH_SHARE * abs(misfit)))


def _roughness(y: Any, observed: Observed) -> Any:
    """How far each value lies from the cubic through its neighbours, along the worst axis."""
    rows = (shifts(y, axis, 2) for axis in observed.space)
    return xp.stack([abs(y - (4 * (b + d) - a - e) / 6) for a, b, _, d, e in rows]).max(0)


def _likelihood(
    decisions: Decisions, problem: Problem, known: dict[str, Any] | None = None
) -> Observation:
    y, operator, planned = problem.y, problem.masked_operator, decisions.facts.noise
    if planned.outliers is None:
        is_unknown = planned.level == "estimated"
        return Gaussian(
            y, operator, Unknown(lower=problem.std) if is_unknown else chain_sigma(problem)
        )
    (rate, size), sigma = planned.outliers, chain_sigma(problem)
    unknowns = {
        "outlier_sigma": Unknown(
            xp.maximum(size * problem.std, (1 + _SMALLEST_OUTLIERS) * sigma),
            lower=_SMALLEST_OUTLIERS * sigma,
        ),
        "outlier_rate": Unknown(
            min(max(rate, FEWEST_OUTLIERS), 0.4), lower=FEWEST_OUTLIERS, upper=0.5
        ),
    }
    return GaussianMixture(y, operator, problem.std if known else sigma, **(known or unknowns))
