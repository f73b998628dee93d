"""Collecting the findings about a result."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsapg._core.status import Status
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import Noise
from jaxsapg.restoration._judge._psf import family_misfit, psf_misfit
from jaxsapg.restoration._judge._residual import Misfit, residual_misfit, ringing, varying_blur
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._plan import Decisions
from jaxsapg.restoration._run import Restored

# A result whose spread is below this share of the noise's shows nothing.
_FLAT = 0.05
# Saturation is named if it covers this share of the image, or if the scene goes beyond the limit by
# this share of the data's range.
_SATURATED_SHARE, _OVERSHOOT = 0.02, 0.25
# In the squared error of left-out data: about three times what chance does at 128×128.
_CLEARLY_WORSE = 1.1


class Verdict(NamedTuple):
    findings: list[Finding]
    # The noise to try again with, if a misfit calls for that; and that misfit.
    retry: tuple[Noise, Finding] | None


def judge(plan: Decisions, out: Restored, *, is_tile: bool = False) -> Verdict:
    """Of the image that was planned for. For a tile, what is true of all tiles is left out."""
    details, observed, options = out.details, plan.facts.observed, plan.facts.options
    fits = [each for each in (plan.blur, details.calibration.fit, details.parameters) if each]
    endings = [details.status, details.std_status, *(each.status for each in fits)]
    check_not_diverged(endings, out.image, options.prior)
    scene = out.image + options.removed_level
    if (curve := plan.facts.corrections.curve) is not None:
        scene = curve.undone(scene)
    if plan.facts.no_data is not None:
        scene = np.where(plan.facts.no_data, details.calibration.offset, scene)

    failures = [finding("unsolved")] * bool(details.status != Status.converged)
    if not is_tile:
        is_flat = scene.std(observed.space).max() < _FLAT * out.sigma
        is_empty = is_flat and details.parameters.trace is not None
        failures = [finding("no_structure")] if is_empty else _unsettled(plan, out) + failures
    misfit = (
        varying_blur(out.residual != 0, details.prediction, observed)
        or _misfit(plan, out)
        or ringing(scene, observed)
    )
    variant = None
    # What is left of stripes has the spectrum of a sharp scene.
    is_own = plan.blur or plan.facts.found
    is_exempt = is_tile or options.trust_psf or is_own or plan.facts.corrections.stripes
    if observed.psf is not None and not is_exempt:
        # Saturation makes edges that no blur allows, so there the prediction stands in.
        unclipped = np.where(out.residual == 0, details.prediction, observed.start)
        variant = psf_misfit(
            dataclasses.replace(observed, guess=unclipped), plan.facts.noise.detector
        )
    family = None
    if plan.blur and not is_tile:
        family = family_misfit(observed, plan.facts.psf_label, misfit is not None)
    findings = [
        *filter(None, [variant, misfit and misfit.finding, family]),
        *failures,
        *poor_denoiser(details.parameters),
        *_saturation(plan, scene),
    ]
    findings += [finding("few_samples")] * bool(details.std_status != Status.converged)
    return Verdict(findings, misfit and _retry(plan, out, misfit))


def check_not_diverged(endings: Sequence[Status], image: np.ndarray, prior: str) -> None:
    if any(each == Status.diverged for each in endings) or not np.isfinite(image).all():
        raise FloatingPointError(
            f"the computation overflowed or gave NaN under the prior {prior!r}; check that any "
            "sigma and theta are in the units of the image"
        )


def poor_denoiser(parameters: Parameters) -> list[Finding]:
    ratio = float((parameters.reported or {}).get("error_over_tv", 1))
    return [finding("poor_denoiser", ratio)] * (not ratio < _CLEARLY_WORSE)


def _unsettled(plan: Decisions, out: Restored) -> list[Finding]:
    details, findings = out.details, []
    for fit in filter(None, (plan.blur, details.calibration.fit, details.parameters)):
        is_theta = fit is details.parameters
        names = "theta" if is_theta else " and ".join(fit.learned)
        if fit.status == Status.on_bound:
            findings.append(
                finding("no_least_error")
                if is_theta and plan.hints.refines
                else finding("at_limit", names)
            )
        elif fit.status != Status.converged:
            findings.append(finding("unsettled", names))
    return findings


def _saturation(plan: Decisions, scene: np.ndarray) -> list[Finding]:
    observed, upper = plan.facts.observed, plan.facts.noise.detector.upper
    if observed.psf is None or upper is None:
        return []
    count = np.count_nonzero(observed.values == upper)
    is_wide = count > _SATURATED_SHARE * observed.values.size
    is_bright = count and scene.max() > upper + _OVERSHOOT * np.ptp(observed.values)
    return [finding("saturated", count, plan.facts.corrections.recorded.upper)] * bool(
        is_wide or is_bright
    )


def _misfit(plan: Decisions, out: Restored) -> Misfit | None:
    details = out.details
    if (factor := float(details.parameters.raised_by)) > 1:  # which leaves a residual by design
        return Misfit(finding("theta_raised", factor))
    is_usual = True if out.outliers is None else out.outliers < 0.5
    usual = is_usual * details.misfit
    detector = details.calibration.detector(plan)
    return residual_misfit(
        usual, details.prediction, plan.facts.observed, detector, plan.hints.is_hazy
    )


def _retry(plan: Decisions, out: Restored, misfit: Misfit) -> tuple[Noise, Finding] | None:
    """A wrong PSF, or noise that was missed, leaves σ too low, and deblurring would amplify it."""
    facts, detector = plan.facts, out.details.calibration.detector(plan)
    is_measured = not facts.options.has_sigma and facts.options.noise != "poisson"
    # A measured spectrum has taken both in already.
    may_be_low = is_measured and facts.observed.psf is not None and detector.spectrum is None
    if not (misfit.excess and may_be_low):
        return None
    first = facts.noise.raised_from or float(out.sigma)
    noise = facts.noise._replace(
        detector=detector.scaled(misfit.excess), level="known", raised_from=first
    )
    return noise, misfit.finding
