"""Whether the default θ is unbiased for each built-in prior, and its Monte Carlo error honest.

The pictures are seen under a Gaussian blur or through a mask of 60 %. The draws and the maximiser
come from Hamiltonian Monte Carlo with a Metropolis correction, on energies that are written apart
from the library's. Priors on differences are drawn with the default's knee, except for the
unsmoothed one. `PatchMixture` is drawn with the library's own energy, stops at `Settled(0.02)`, and
has no reference. The table has means of the converged runs, with standard errors. The others are
all at 0 dB, and ran out of steps within 2 % of the maximiser.
"""

import concurrent.futures
import functools
import itertools
import multiprocessing
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from pydantic import Field
from scipy import stats

import jaxsapg as js
from experiments import reference_chains, weighted_models
from experiments.bench import Bench, Rows
from experiments.config import Parallel, UserError
from experiments.measures import add_noise, timed
from experiments.prior_families import families

_SEEN = 0.6
# A Gaussian blur with a standard deviation of one pixel.
_TAPS = stats.norm.pdf(np.arange(-4, 5))


class Settings(Parallel):
    # By name; none stands for all.
    families: list[str] = Field(default_factory=list)
    side: int = 32
    operators: list[str]
    snr_db: list[float]
    replicates: int
    # For the families that have no reference, or whose steps are slow.
    replicates_of: dict[str, int] = Field(default_factory=dict)
    tolerance_of: dict[str, float] = Field(default_factory=dict)
    # Of the reference sampler: to draw a signal, and to find the maximiser.
    draw_transitions: int = 200
    reference_transitions: int = 1500
    # The models with several weights, and the seeds of each.
    weighted: list[str]
    seeds: int
    # The side of the photograph on which `unsmoothed()` is timed against the default.
    timed_side: int


def _family_rows(settings: Settings, name: str) -> Rows:
    family, side, shape = families()[name], settings.side, (settings.side, settings.side)
    rng = np.random.default_rng([settings.seed, zlib.crc32(name.encode())])
    draw = jax.jit(
        lambda key: reference_chains.drawn(key, family.law, side, settings.draw_transitions)
    )
    find = jax.jit(
        lambda key, data, x: reference_chains.maximiser(
            key, family.law, data, x, settings.reference_transitions
        )
    )
    blur = js.operators.Convolution(np.outer(_TAPS, _TAPS), shape)
    tolerance, rows = settings.tolerance_of.get(name), []
    count = settings.replicates_of.get(name, settings.replicates)
    for kind, snr_db, _ in itertools.product(settings.operators, settings.snr_db, range(count)):
        draw_key, find_key, fit_key = jax.random.split(jax.random.key(rng.integers(2**31)), 3)
        x, is_blur = draw(draw_key), kind == "blur"
        seen, clean = rng.random(shape) < (1 if is_blur else _SEEN), blur(x) if is_blur else x
        sigma = float(jnp.std(clean)) / 10 ** (snr_db / 20)
        y = clean + sigma * rng.standard_normal(shape)
        data = js.likelihoods.Gaussian(y, blur if is_blur else js.operators.Mask(seen), sigma)
        stop = None if tolerance is None else js.estimation.Settled(tolerance)
        fit = js.estimate(fit_key, js.Model(data, family.prior(shape)), family.recipe(), stop=stop)
        row = {"family": name, "operator": kind, "snr_db": snr_db, "steps": int(fit.steps)}
        row |= {"converged": bool(fit.converged), "theta": fit.params["theta"].item()}
        if family.is_homogeneous:
            known = y, _TAPS if is_blur else 1.0 * (_TAPS.max() == _TAPS), seen.astype(float), sigma
            row["maximiser"] = float(find(find_key, known, x))
        rows.append(row)
    jax.clear_caches()
    return rows


def _spread_rows(settings: Settings, name: str) -> Rows:
    model = weighted_models.MODELS[name](np.random.default_rng(settings.seed))
    fits = [
        js.estimate(jax.random.key(settings.seed + 1 + i), model) for i in range(settings.seeds)
    ]
    fits = [fit for fit in fits if fit.converged]
    values = np.array([ravel_pytree(fit.params)[0] for fit in fits])
    errors = np.array([ravel_pytree(fit.monte_carlo_error)[0] for fit in fits])
    ratios = values.std(0, ddof=1) / np.sqrt(np.mean(errors**2, 0))
    row = {"model": name, "weights": values.shape[1], "converged": len(fits), "ratios": ratios}
    jax.clear_caches()
    return [row | {"ratio": float(np.sqrt(np.mean(ratios**2)))}]


def _cost(settings: Settings, bench: Bench) -> dict[str, Any]:
    """A 9×9 box blur at 30 dB; the means over five seeds, once compiled."""
    truth, found = bench.image("skimage:camera@2", settings.timed_side), {}
    blur = js.operators.Convolution(js.psf.box(9), truth.shape)
    y, sigma = add_noise(np.asarray(blur(truth)), 30, np.random.default_rng(settings.seed))
    model = js.Model(js.likelihoods.Gaussian(y, blur, sigma), js.priors.TotalVariation())
    for name, recipe in {"default": None, "unsmoothed": js.estimation.unsmoothed()}.items():
        keys = jax.random.split(jax.random.key(settings.seed), 6)
        runs = [timed(functools.partial(js.estimate, key, model, recipe)) for key in keys][1:]
        found[name] = {
            "theta": np.mean([fit.params["theta"] for fit, _ in runs]),
            "seconds": np.mean([seconds for _, seconds in runs]),
        }
    return found


def _rows_of(settings: Settings, job: tuple[Callable[[Settings, str], Rows], str]) -> Rows:
    return job[0](settings, job[1])


def _errors(rows: Rows) -> dict[str, Any]:
    """Of the converged estimates, in per cent: against the θ of the draws, and the maximiser."""
    kept = [row for row in rows if row["converged"]]
    found: dict[str, Any] = {"runs": len(rows), "converged": len(kept)}
    for name in ("truth", "maximiser")[: 1 + ("maximiser" in rows[0])]:
        gaps = [100 * (row["theta"] / row.get(name, 1.0) - 1) for row in kept]
        found[name] = {"mean": np.mean(gaps), "error": stats.sem(gaps), "worst": max(gaps, key=abs)}
    return found


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    names = settings.families or list(families())
    for given, known in ((names, families()), (settings.weighted, weighted_models.MODELS)):
        if strangers := sorted(set(given) - set(known)):
            raise UserError(f"unknown names {strangers}; choose from {', '.join(known)}")
    # The slowest come first, so that the workers end together.
    jobs = [(_family_rows, name) for name in names[::-1]]
    jobs += [(_spread_rows, name) for name in settings.weighted]
    if settings.workers == 1:
        rows = [bench.log(row) for job in jobs for row in _rows_of(settings, job)]
    else:
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(settings.workers, context) as pool:
            groups = pool.map(_rows_of, itertools.repeat(settings), jobs)
            rows = [bench.log(row) for group in groups for row in group]
    by_family = {name: [row for row in rows if row.get("family") == name] for name in names}

    with bench.figure("errors", 1, 1) as (axes,):
        for place, own in enumerate(by_family.values()):
            for row in own:
                gap = 100 * (row["theta"] / row.get("maximiser", 1.0) - 1)
                axes.plot(gap, place, "C0." if row["converged"] else "C3x", markersize=4)
        axes.axvspan(-3, 3, color="0.9", zorder=0)
        labels = [n if "maximiser" in by_family[n][0] else f"{n}, less the truth" for n in names]
        axes.set_yticks(range(len(names)), labels, fontsize="xx-small")
        axes.set(xlabel="θ less the maximiser (%)")
        axes.invert_yaxis()
    summary = {
        "families": {name: _errors(own) for name, own in by_family.items()},
        "spreads": [row for row in rows if "model" in row],
        "cost": _cost(settings, bench),
    }
    return {"summary": summary, "cases": [row for own in by_family.values() for row in own]}
