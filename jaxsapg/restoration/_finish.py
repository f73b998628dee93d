"""The last stage: one `Restoration`, from a plan, its result and the findings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsapg.restoration._calibrate import Rescaling, posed
from jaxsapg.restoration._findings import FAILURES, MISFITS, Finding
from jaxsapg.restoration._methods import METHODS, Method, Parameters, Penalised, time_weight
from jaxsapg.restoration._plan import Decisions
from jaxsapg.restoration._provenance import provenance
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._run import Restored


def finish(
    plan: Decisions, out: Restored, findings: Sequence[Finding], data: Any, tiles: Any = None
) -> Restoration:
    """`data` is the input to show. For arrays that were joined from tiles, `tiles` counts them."""
    facts, (calibration, parameters, *_) = plan.facts, out.details
    options, detector = facts.options, calibration.detector(plan)
    curve = facts.corrections.curve
    shares = shares_of(parameters, options.prior) if detector.sigma else {}
    leader, is_traced = leader_of(parameters, shares, options.method)
    instrument = [fit for fit in (plan.blur, calibration.fit) if fit]
    units = {"theta": 1 / calibration.scale, "sigma": calibration.scale}
    found = {
        name: float(value) * _unit(name, units)
        for fit in instrument
        for name, value in fit.learned.items()
    }
    found.pop("sigma", None)
    found |= {name: float(value) for name, value in (parameters.reported or {}).items()}
    model = back = None
    if isinstance(options.method, Penalised) and tiles is None and detector.sigma:
        problem = posed(plan, facts.observed, plan.grid, calibration, out.outliers)
        model = options.method.model(problem, parameters.theta, time=time_weight(parameters))
        back = Rescaling.of(
            plan, facts.y.copy(), calibration, out.details.brightening, out.details.lift
        )
    return Restoration(
        image=out.image,
        theta=float(out.theta),
        sigma=float(out.sigma),
        std=out.std,
        outliers=out.outliers,
        parameters=found,
        psf=facts.observed.psf if isinstance(facts.observed.psf, np.ndarray) else None,
        data=data,
        residual=out.residual,
        trace=joined_traces([*instrument, *[parameters] * is_traced], is_traced, units),
        smoothing=leader.knee if is_traced and isinstance(leader, Penalised) else None,
        settings=_settings(plan, detector.gain) | ({} if tiles is None else {"tiles": list(tiles)}),
        noise=detector if curve is None else facts.corrections.recorded.scaled(calibration.factor),
        priors=shares,
        model=model,
        provenance=provenance(plan, out, next(iter(shares), None), is_whole=tiles is None),
        _to_image=back,
        sources=out.sources,
        **verdict_of(findings),
    )


def shares_of(parameters: Parameters, prior: str) -> dict[str, float]:
    """Of the priors in a result, the greatest first."""
    pairs = sorted((parameters.shares or {prior: 1.0}).items(), key=lambda pair: -pair[1])
    return {name: round(share, 2) for name, share in pairs if share}


def leader_of(
    parameters: Parameters, shares: dict[str, float], method: Method
) -> tuple[Method, bool]:
    """The method with the greatest share, and whether the trace of θ is its own."""
    leader = METHODS.get(next(iter(shares), ""), method)
    is_own = not parameters.shares or leader is METHODS["tv"]
    return leader, parameters.trace is not None and is_own


def verdict_of(findings: Sequence[Finding]) -> dict[str, Any]:
    """The fields of a `Restoration` that follow from its findings."""
    misfit = " ".join(each.message for each in findings if each.code in MISFITS) or None
    others = (each.message for each in findings if each.code not in MISFITS)
    return {
        "converged": not any(each.code in FAILURES for each in findings),
        "misfit": misfit,
        "warnings": (*filter(None, [misfit]), *others),
        "findings": tuple(findings),
    }


def _unit(name: str, units: dict[str, float]) -> float:
    """What to multiply a parameter of the problem by, to have it in the image's units."""
    return units.get(name.rpartition("_")[-1], 1.0)


def joined_traces(
    fits: list[Parameters], has_theta: bool, units: dict[str, float]
) -> dict[str, np.ndarray]:
    """The runs of SAPG one after another. A parameter stands still in those that do not move it."""
    traces = [fit.trace.trimmed() for fit in fits if fit.trace is not None]
    names = {name for each in traces for name in each.params if has_theta or name != "theta"}
    names -= {name for each in traces for name, rows in each.params.items() if rows.ndim > 1}
    if not names:
        return {}
    ends = np.cumsum([0, *(each.step[-1] for each in traces)])
    steps = [each.step + before for each, before in zip(traces, ends, strict=False)]
    found = {"step": np.concatenate(steps)}
    for name in sorted(names):
        own = [
            (at, each.params[name])
            for at, each in zip(steps, traces, strict=True)
            if name in each.params
        ]
        at, values = map(np.concatenate, zip(*own, strict=True))
        found[name] = np.interp(found["step"], at, values) * _unit(name, units)
    return found


def _settings(plan: Decisions, gain: Any) -> dict[str, Any]:
    """The arguments, with what was decided or measured where the caller left it open."""
    options, observed, gains = plan.facts.options, plan.facts.observed, np.ravel(gain).tolist()
    return {
        "psf": options.psf_name or plan.facts.psf_label,
        "prior": options.prior,
        "noise": options.noise,
        "boundary": options.boundary,
        "channel_axis": observed.channel_axis,
        "spacing": observed.spacing and list(observed.spacing),
        "gain": gains if len(set(gains)) > 1 else gains[0] or 1.0,
        "offset": options.offset,
        "background": options.background or 0.0,
        "nonnegative": plan.floor is not None,
        "refine": plan.hints.refines and options.theta is None,
        "uncertainty": bool(options.uncertainty),
        "uncertainty_steps": options.uncertainty_steps and int(options.uncertainty_steps),
        "patches_above": int(options.patches_above),
        "trust_psf": bool(options.trust_psf),
        "gamma": 1
        if (curve := plan.facts.corrections.curve) is None or curve.name == "log"
        else curve.name,
        "seed": int(options.seed),
    } | ({} if options.time_axis is None else {"time_axis": int(options.time_axis)})
