"""The pure run: each trace's parameters by marginal likelihood, and then its posterior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.checks import check_finite
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.host import on_host, xp
from jaxsapg._core.observed import real_array
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import Unknown
from jaxsapg.estimation import Settled, estimate
from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import Model
from jaxsapg.operators import Decay, Mask
from jaxsapg.priors import SpikeAndSlab
from jaxsapg.restoration._run import Restored
from jaxsapg.restoration._traces._setup import Setup
from jaxsapg.runs import sample

# In samples: a minute at a usual frame rate. Bleaching is slower, and a burst of spikes faster.
_KNOT_SPACING = 1500
# Spikes only raise a trace, so its baseline starts from this quantile.
_LOW = 0.1
# A trace's few hundred bursts tell their rate and length no better than this.
_TOLERANCE = 0.1
_LEAST_STEPS, _MOST_STEPS, _DRAWS = 300, 2000, 400
# Of the trace's spread: what single precision resolves after a long recursion.
_LEAST_NOISE = 1e-3


class Cell(NamedTuple):
    """What was found in one trace, or in each. Spikes are the areas of their transients."""

    spikes: Any
    std: Any
    nonzero: Any
    baseline: Any
    residual: Any
    response: Any
    parameters: dict[str, Any]
    is_settled: Any


def run(setup: Setup, key: PRNGKeyArray, y: Any) -> Restored:
    observed, options = setup.observed, setup.options
    seen = np.ones(setup.shape, bool) if observed.mask is None else observed.mask
    y = xp.where(seen, real_array("the traces", y), 0)
    check_finite("the traces", y, "A plan's mask is fixed, so make another for these.")
    rows, seen = setup.rows(y), setup.rows(seen)
    known = xp.where(seen, rows, np.nan)
    # With its baseline near 1, the tolerance on that is a share of the trace's spread.
    low, spread = xp.nanquantile(known, _LOW, 1)[:, None], xp.nanstd(known, 1)[:, None]
    varies = xp.nanmax(known, 1)[:, None] > xp.nanmin(known, 1)[:, None]
    unit = xp.where(varies, spread, 1)
    origin, sigma = low - unit, options.sigma
    sigma = sigma if observed.noise_map is None else setup.rows(observed.noise_map)
    stated = {
        "sigma": None if sigma is None else sigma / unit,
        "background": None if options.background is None else (options.background - origin) / unit,
    }
    keys, steps = jax.random.split(key, len(rows)), options.uncertainty_steps or _DRAWS
    data = xp.where(seen, (rows - origin) / unit, 1)
    cells = on_host(_cells(setup.constants, steps, keys, data, seen, stated))

    # A constant trace is its own baseline.
    size = unit * varies
    found = dict(cells.parameters)
    found |= {name: found[name] * size[:, 0] for name in ("scale", "sigma")}
    sources, baseline = size * cells.spikes, low + size * (cells.baseline - 1)
    image, is_settled = setup.from_rows(sources + baseline), cells.is_settled | ~varies[:, 0]
    return Restored(
        image=image,
        theta=xp.median(found["share"]),
        sigma=xp.sqrt(xp.mean(found["sigma"] ** 2)),
        converged=is_settled.all() & xp.isfinite(image).all(),
        std=setup.from_rows(size * cells.std) if options.uncertainty else None,
        residual=setup.from_rows(size * cells.residual),
        outliers=None,
        details=cells._replace(parameters=found, is_settled=is_settled),
        sources=setup.from_rows(sources),
        nonzero=setup.from_rows(varies * cells.nonzero),
    )


@filter_jit
def _cells(constants: dict[str, Any], steps: int, *rows: Any) -> Cell:
    return jax.vmap(functools.partial(_cell, constants, steps))(*rows)


def _near_independence(clustering: Scalar) -> Scalar:
    """A few spikes cannot tell whether they cluster, and hundreds outweigh this."""
    return jnp.log(clustering) ** 2 / 2


def _cell(
    constants: dict[str, Any], steps: int, key: PRNGKeyArray, y: Array, seen: Array, stated: dict
) -> Cell:
    sigma, level = stated["sigma"], stated["background"]
    data = Gaussian(
        y,
        Mask(seen) @ Decay(len(y), **constants),
        Unknown(lower=_LEAST_NOISE) if sigma is None else sigma,
        background=Unknown(1.0, scale="linear") if level is None else level,
        knot_spacing=_KNOT_SPACING if level is None else None,
    )
    fit_key, sample_key = jax.random.split(key)
    fit = estimate(
        fit_key,
        Model(data, SpikeAndSlab(nonnegative=True, clustering=Unknown())),
        stop=Settled(_TOLERANCE, min_steps=_LEAST_STEPS, confirm=False),
        max_steps=_MOST_STEPS,
        penalties={"clustering": _near_independence},
    )
    draws = sample(sample_key, fit.model, steps=steps, position=fit.position, confirm=False)
    fitted: Any = fit.model.likelihood
    # The first entry holds what is left of all spikes before the recording, so it is no spike.
    is_timed = jnp.arange(len(y)) > 0
    baseline = fitted.baseline() + fitted.operator(~is_timed * draws.mean)
    response, spikes = fitted.operator.response(), is_timed * draws.mean
    found = {name: value for name, value in fit.params.items() if name != "background"}
    found["sigma"] = jnp.sqrt(jnp.mean(fitted.sigma**2 + 0 * y, where=seen))
    found["scale"] *= (area := response.sum())
    return Cell(
        spikes=area * spikes,
        std=area * is_timed * draws.std,
        nonzero=is_timed * draws.nonzero,
        baseline=baseline,
        residual=seen * (y - baseline - fitted.operator(spikes)),
        response=response / area,
        parameters=found,
        is_settled=fit.status == Status.converged,
    )
