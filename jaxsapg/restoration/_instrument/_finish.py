"""One `Restoration`, from an instrument's plan, its result and the findings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsapg.noise import Detector
from jaxsapg.restoration._findings import Finding
from jaxsapg.restoration._finish import joined_traces, leader_of, shares_of, verdict_of
from jaxsapg.restoration._instrument._run import Rescaling
from jaxsapg.restoration._instrument._setup import Setup, plain_inverse
from jaxsapg.restoration._methods import Penalised
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._run import Restored


def finish(setup: Setup, out: Restored, findings: Sequence[Finding]) -> Restoration:
    data, form, options, sigma = setup.data, setup.form, setup.data.options, float(out.sigma)
    parameters, unit = out.details.parameters, float(data.rms(data.y))
    back = Rescaling(unit / setup.gain, data.operator.is_complex)
    shares = shares_of(parameters, options.prior)
    leader, is_traced = leader_of(parameters, shares, options.method)
    fits = [*filter(None, [setup.fit]), *[parameters] * is_traced]
    found = {n: v for n, v in (setup.fit.learned if setup.fit else {}).items() if not v.ndim}
    found.pop("sigma", None)
    found |= parameters.reported or {}
    if form.growth and form.growth[1]:
        found["noise_growth"] = form.growth[1]
    if form.shared:
        found["offset_sigma"] = sigma * form.shared**0.5
    model = None
    if isinstance(options.method, Penalised):
        problem = setup.posed(data, sigma, form.whitening(data))
        model = options.method.model(problem, parameters.theta)
    white = Detector(sigma, gain=0.0, offset=0.0, read_noise=sigma, ndim=data.y.ndim)
    measured = form.detector and form.detector.scaled(sigma / form.detector.sigma)
    return Restoration(
        image=out.image,
        theta=float(out.theta),
        sigma=sigma,
        std=out.std,
        outliers=None,
        parameters={name: float(value) for name, value in found.items()},
        psf=None,
        data=np.where(data.observed, data.y, np.nan),
        residual=out.residual,
        trace=joined_traces(fits, is_traced, {"theta": 1 / back.scale, "sigma": unit}),
        smoothing=leader.knee if is_traced and isinstance(leader, Penalised) else None,
        settings=_settings(setup),
        noise=dataclasses.replace(measured, sigma=sigma) if measured else white,
        priors=shares,
        model=model,
        provenance=_provenance(setup, out),
        plain_inverse=back(plain_inverse(data) / back.scale),
        covariance=None if form.covariance is None else sigma**2 * form.covariance,
        offsets=out.details.offsets,
        sources=out.sources,
        _to_image=back if model else None,
        **verdict_of(findings),
    )


def _settings(setup: Setup) -> dict[str, Any]:
    data, options = setup.data, setup.data.options
    return {
        "operator": type(data.operator).__name__.lstrip("_"),
        "psf": None,
        "prior": options.prior,
        "noise": options.noise,
        "boundary": options.boundary,
        "channel_axis": None if data.operator.is_complex else data.channel_axis,
        "spacing": data.spacing and list(data.spacing),
        "nonnegative": bool(options.nonnegative),
        "refine": setup.hints.refines and options.theta is None,
        "uncertainty": bool(options.uncertainty),
        "uncertainty_steps": options.uncertainty_steps and int(options.uncertainty_steps),
        "remove_rings": bool(options.remove_rings),
        "seed": int(options.seed),
    }


def _provenance(setup: Setup, out: Restored) -> dict[str, Any]:
    options, own = setup.data.options, out.details.parameters
    theta = None
    if isinstance(options.method, Penalised):
        is_moved = not np.isclose(own.theta, own.learned, 1e-5, 0)
        theta = "given" if options.theta else "cross_validated" if is_moved else "likelihood"
    return {
        "sigma": "map" if options.has_noise_map else "given" if options.sigma else "likelihood",
        "noise_form": str(setup.form),
        "is_whitened": setup.form.whitening(setup.data) is not None,
        "theta": theta,
        "chain_theta": float(own.learned) if theta and out.std is not None else None,
        "pixels": {"filled_in": 0, "left_out": 0, "clipped": 0},
    }
