"""Planning, running and judging, and again with more noise if the verdict calls for that."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsapg._core.progress import progress_bar
from jaxsapg._core.status import Status
from jaxsapg.restoration._calibrate import Calibration
from jaxsapg.restoration._findings import MISFITS, Finding, finding
from jaxsapg.restoration._inspect import Facts
from jaxsapg.restoration._judge import judge
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._plan import Decisions, decide
from jaxsapg.restoration._run import Details, Plan, Restored, planned

# Each raises σ by at least √2.
_MOST_RETRIES = 3


def best_try(facts: Facts, whole: Any = None) -> tuple[Decisions, Restored, list[Finding]]:
    """The last plan, its result, and the findings. The image may be a part of a `whole`."""
    if facts.observed.is_constant:
        return decide(facts), unchanged(facts), [*facts.findings, finding("constant")]
    key = jax.random.key(facts.options.seed)
    misfits: list[Finding] = []
    with progress_bar(facts.options.progress, "restoring", 1):
        plan = planned(facts, whole)
        while True:
            out = Plan(plan).run(key, facts.y)
            findings, retry = judge(plan, out)
            if retry is None or len(misfits) == _MOST_RETRIES:
                break
            misfits.append(retry[1])
            plan = planned(dataclasses.replace(facts, noise=retry[0]), whole)
    if misfits:
        # The misfit that called for more noise stands, although that noise now hides it.
        findings = [each for each in findings if each.code not in MISFITS or each.argument == "psf"]
        findings += [misfits[0], finding("sigma_raised", plan.facts.noise.raised_from, out.sigma)]
    return plan, out, [*facts.findings, *findings]


def unchanged(facts: Facts) -> Restored:
    """The result for an image whose channels are all constant."""
    observed, options = facts.observed, facts.options
    levels = np.nanmax(observed.shown, observed.space, keepdims=True)
    image = np.broadcast_to(levels - options.removed_level, observed.y.shape)
    zeros, fine = np.zeros(image.shape), Status.converged
    return Restored(
        image=np.where(False if facts.no_data is None else facts.no_data, facts.y, image),
        theta=0.0,
        sigma=0.0,
        converged=True,
        std=zeros.copy() if options.uncertainty else None,
        residual=zeros,
        outliers=zeros.copy() if options.noise == "impulsive" else None,
        details=Details(
            Calibration(0.0, 1.0, 1.0, 0.0), Parameters(0.0), fine, fine, levels, 0.0, 1.0
        ),
    )
