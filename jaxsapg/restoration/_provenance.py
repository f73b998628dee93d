"""Where each figure of a result came from, as plain data."""

from typing import Any

import numpy as np

from jaxsapg.restoration._methods import METHODS, Penalised
from jaxsapg.restoration._plan import Decisions
from jaxsapg.restoration._run import Restored


def provenance(
    plan: Decisions, out: Restored, leader: str | None, *, is_whole: bool
) -> dict[str, Any]:
    """`leader` names the prior with the greatest share. For tiles the plan has seen only a part."""
    facts, parameters = plan.facts, out.details.parameters
    observed, detector = facts.observed, facts.noise.detector
    if leader is None:
        return {"sigma": "none"}
    own = parameters.learned[leader] if parameters.shares and leader in METHODS else parameters
    is_penalised = isinstance(METHODS.get(leader, facts.options.method), Penalised)
    left = 0 if facts.no_data is None else int(facts.no_data.sum())
    counts = {
        "filled_in": int(observed.y.size - observed.values.size) - left,
        "left_out": left,
        "clipped": sum(
            int(np.sum(observed.values == at))
            for at in (detector.lower, detector.upper)
            if at is not None
        ),
    }
    return {
        "sigma": _sigma(plan),
        "sigma_raised_from": facts.noise.raised_from,
        "psf": None if observed.psf is None else _psf(plan),
        "psf_harm": facts.found and facts.found.harm,
        "psf_noise": facts.found.noise if facts.found and not facts.options.has_sigma else None,
        "theta": _theta(plan, own) if is_penalised and not parameters.shares else None,
        "chain_theta": float(own.learned) if is_penalised and out.std is not None else None,
        "sample_values": None if plan.sample is None else int(plan.sample_of(observed)[0].y.size),
        "light_rescaled": detector.counts_photons,
        "removed_level": facts.options.removed_level,
        "curve": (curve := facts.corrections.curve) and curve.name,
        "stripes": bool(facts.corrections.stripes),
        "spikes": any(each.code == "spikes" for each in facts.findings),
        "pixels": counts if is_whole else None,
    }


def _psf(plan: Decisions) -> str:
    return plan.facts.found.origin if plan.facts.found else "estimated" if plan.blur else "given"


def _sigma(plan: Decisions) -> str:
    options, noise = plan.facts.options, plan.facts.noise
    if options.has_sigma:
        return "map" if options.has_noise_map else "given"
    if noise.raised_from:
        return "raised"
    return {"known": "counts", "measured": "measured", "estimated": "likelihood"}[noise.level]


def _theta(plan: Decisions, fit: Any) -> str:
    if plan.facts.options.theta is not None:
        return "given"
    if fit.raised_by > 1:
        return "held_out"
    if fit.has_least_risk:
        return "least_risk"
    return "likelihood" if np.isclose(fit.theta, fit.learned, 1e-5, 0) else "limited_step"
