"""Denoising with a TGV prior: Vidal et al. (2020), Table 5. Pixels are in [0, 1].

The weights come from the bottom right corner. As in the authors' scripts, the paper's solver takes
100 iterations for each proximal map and 120 for the MAP estimate, and neither converges. With our
own proximal map the recipe does not settle: on a 64×64 patch at 8 dB, θ climbs from 10 to 32 in
2,000 steps, where the paper's solver holds it at 10.1.

The rule to 10⁻³ tests one step of a running mean, so it can fire early by chance, which would
explain the paper's larger spread at 12 dB. The run of 2,000 steps has a smaller corner than the
paper's, which with its length moves a mean by about 0.03 dB.

Our default ties the second weight to 1.5 times the first. With both free, our sampler mostly does
not settle in its 400 steps.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsapg as js
from experiments.bench import Bench, Row, Rows, show
from experiments.config import Parallel
from experiments.measures import add_noise, mean_by, mse_db, timed
from experiments.published_tgv import PublishedTGV

TGV = js.priors.TotalGeneralisedVariation
# "default" ties θ₂ to θ, "two_chain" estimates both, and "published" does so as in the paper.
Method = Literal["default", "two_chain", "published", "oracle"]
_MAP_TOLERANCE = 5e-3
_PUBLISHED_MAP_ITERATIONS = 120


class Settings(Parallel):
    images: list[str]
    snr_db: list[float]
    methods: list[Method]
    size: int | None = None
    # The weights are estimated on the bottom right corner, of this side.
    patch: int = 256
    prox_iterations: int = 100
    # The published recipe stops at this relative change, or if `steps` is given, after that many.
    tolerance: float = 1e-3
    steps: int | None = None
    surface_points: int = 5


@functools.cache
def _published_optimizer() -> optax.GradientTransformation:
    schedule = js.estimation.power_schedule(2.0, 0.8, first=2)
    return optax.chain(js.estimation.scale_by_size(), optax.scale_by_learning_rate(schedule))


def _fit(
    key: jax.Array, data: js.likelihoods.Gaussian, method: Method, settings: Settings
) -> js.estimation.Fit:
    patch = js.likelihoods.Gaussian(data.y[-settings.patch :, -settings.patch :], sigma=data.sigma)
    if method != "published":
        prior = TGV(theta2=js.Unknown() if method == "two_chain" else None)
        sampler = js.samplers.preconditioned(js.samplers.Huber(0.5))
        return js.estimate(
            key,
            js.Model(patch, prior),
            sampler=sampler,
            stop=js.estimation.Settled(0.01),
            max_steps=400,
        )
    weight = js.Unknown(10.0, lower=1e-4, upper=100.0)
    width = jnp.minimum(5 * data.sigma**2, 1.0)
    smoothing = js.samplers.MoreauYosida(width)
    return js.estimate(
        key,
        js.Model(patch, PublishedTGV(weight, weight, width, settings.prox_iterations)),
        js.estimation.published(warmup=25, tolerance=settings.tolerance),
        stop=js.estimation.Never() if settings.steps else None,
        max_steps=settings.steps,
        sampler=js.samplers.myula(smoothing, factor=0.98),
        optimizer=_published_optimizer(),
        normaliser=js.estimation.PriorChain(js.samplers.myula(smoothing, factor=0.9), thinning=6),
    )


def _solve(
    key: jax.Array,
    data: js.likelihoods.Gaussian,
    truth: np.ndarray,
    method: Method,
    settings: Settings,
) -> dict[str, Any]:
    """The weights, and the PSNR of the whole image's MAP estimate.

    The published recipe also gets that of the paper's own solver, which stops early.
    """
    fit = _fit(key, data, "default" if method == "oracle" else method, settings)
    if method == "oracle":
        start, rule = fit.params["theta"], js.selection.oracle(truth)
        model = js.Model(data, TGV(js.Unknown(start), js.Unknown(0.7 * start)))
        found = js.selection.select(key, model, rule, tolerance=_MAP_TOLERANCE)
        prior, converged = found.model.prior, found.converged
    else:
        prior = TGV(**fit.params)
        found = js.solve_map(js.Model(data, prior), tolerance=_MAP_TOLERANCE)
        converged = fit.converged & found.converged
    row = {
        "theta": float(prior.theta),
        "theta2": float(prior.ratio * prior.theta if prior.theta2 is None else prior.theta2),
        "psnr_db": -mse_db(found.value, truth),
        "converged": bool(converged),
        "steps": int(fit.steps),
    }
    if method == "published":
        early = dataclasses.replace(fit.model.prior, iterations=_PUBLISHED_MAP_ITERATIONS)
        row["early_psnr_db"] = -mse_db(early.prox(data.y, data.sigma**2), truth)
    return row


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    def observed(index: int, name: str, snr: float) -> tuple[js.likelihoods.Gaussian, np.ndarray]:
        truth = bench.image(name, settings.size) / 255
        y, sigma = add_noise(truth, snr, np.random.default_rng([settings.seed, index]))
        return js.likelihoods.Gaussian(y, sigma=sigma), truth

    def solved(index: int, name: str, snr: float) -> Iterator[Row]:
        key, case = jax.random.key(settings.seed + index), observed(index, name, snr)
        for method in settings.methods:
            result, seconds = timed(functools.partial(_solve, key, *case, method, settings))
            yield {"image": name, "snr_db": snr, "method": method, **result, "seconds": seconds}

    cases = list(itertools.product(settings.images, settings.snr_db))
    rows = bench.each(solved, cases, settings.workers)
    _draw(bench, *observed(0, *cases[0]), rows[: len(settings.methods)], settings.surface_points)
    columns = "psnr_db", "converged", "seconds"
    return {"summary": {c: mean_by(rows, c, "method", "snr_db") for c in columns}, "cases": rows}


def _draw(
    bench: Bench, data: js.likelihoods.Gaussian, truth: np.ndarray, rows: Rows, points: int
) -> None:
    def solved(first: float, second: float) -> jax.Array:
        return js.solve_map(js.Model(data, TGV(first, second)), tolerance=_MAP_TOLERANCE).value

    firsts, seconds = (rows[0][name] * np.geomspace(0.3, 3, points) for name in ("theta", "theta2"))
    psnr = [[-mse_db(solved(first, second), truth) for first in firsts] for second in seconds]
    with bench.figure("example", 1, 3) as axes:
        show(axes[0], data.y, "data", limits=(0, 1))
        show(axes[1], solved(rows[0]["theta"], rows[0]["theta2"]), "MAP estimate", limits=(0, 1))
        axes[2].figure.colorbar(
            axes[2].contourf(np.log10(firsts), np.log10(seconds), psnr), label="PSNR (dB)"
        )
        for row in rows:
            axes[2].plot(
                np.log10(row["theta"]),
                np.log10(row["theta2"]),
                "o",
                markeredgecolor="w",
                label=row["method"],
            )
        axes[2].set(xlabel="log₁₀ θ", ylabel="log₁₀ θ₂")
        axes[2].legend(fontsize="small")
