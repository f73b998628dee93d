"""The findings about spike trains, and their `Restoration`."""

import numpy as np

from jaxsapg.noise import Detector
from jaxsapg.psf import prepare
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._finish import verdict_of
from jaxsapg.restoration._inspect import FEWEST_VALUES
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._run import Restored
from jaxsapg.restoration._traces._setup import Setup

# Of the response's peak. The kernel that is reported ends there.
_FAINT = 1e-4
# As for an instrument, a misfit is named once it makes up most of the residual.
_MOST_SHARE = 0.5


def finish(setup: Setup, out: Restored) -> Restoration:
    observed, options, cells, sigma = setup.observed, setup.options, out.details, float(out.sigma)
    if not np.isfinite(out.image).all():
        raise FloatingPointError("the estimate of the spikes diverged; give the decay or sigma")
    found = {name: np.asarray(values, float) for name, values in cells.parameters.items()}
    varies = found["sigma"] > 0
    typical = {n: float(np.median(v[varies])) for n, v in found.items() if varies.any()}
    response = np.median(cells.response[varies if varies.any() else slice(None)], 0).astype(float)
    response *= response > _FAINT * response.max()
    return Restoration(
        image=out.image,
        theta=typical.get("share", 0.0),
        sigma=sigma,
        std=out.std,
        outliers=None,
        parameters={n: v for n, v in typical.items() if n not in ("share", "sigma")},
        psf=np.asarray(prepare(np.pad(response, (len(response) - 1, 0)), 1)),
        data=observed.shown,
        residual=out.residual,
        trace={},
        smoothing=None,
        settings={
            "psf": options.psf_name or "decay",
            "prior": options.prior,
            "noise": options.noise,
            "boundary": options.boundary,
            "channel_axis": observed.channel_axis,
            "background": options.background,
            "nonnegative": True,
            "uncertainty": bool(options.uncertainty),
            "uncertainty_steps": options.uncertainty_steps and int(options.uncertainty_steps),
            "seed": int(options.seed),
        },
        noise=Detector(sigma, gain=0.0, offset=0.0, read_noise=sigma, ndim=1),
        priors={"points": 1.0} if varies.any() else {},
        provenance={
            "sigma": "map" if options.has_noise_map else "given" if options.sigma else "likelihood",
            "psf": "estimated" if {"decay", "rise"} & set(found) else "given",
            "traces": {name: values.tolist() for name, values in found.items()},
            "pixels": {
                "filled_in": int(np.isnan(observed.shown).sum()),
                "left_out": 0,
                "clipped": 0,
            },
        },
        sources=out.sources,
        nonzero=out.nonzero.astype(float),
        **verdict_of(_judged(setup, out) if varies.any() else [finding("constant")]),
    )


def _judged(setup: Setup, out: Restored) -> list[Finding]:
    rows, observed = setup.rows(out.residual), setup.observed

    def about(code: str, is_so: np.ndarray) -> list[Finding]:
        numbers = ", ".join(map(str, np.flatnonzero(is_so)))
        which = "the trace" if len(rows) == 1 else f"trace {numbers} (counted from 0)"
        return [finding(code, which)] * bool(is_so.any())

    count = observed.values.size // len(rows)
    unsettled = about("spikes_unsettled", ~out.details.is_settled)
    if count < FEWEST_VALUES and not setup.options.has_sigma:
        return [finding("few_pixels", count), *unsettled]
    is_patterned = np.sum(rows[:, 1:] * rows[:, :-1], 1) > _MOST_SHARE * np.sum(rows**2, 1)
    return about("decay_misfit", is_patterned) + unsettled
