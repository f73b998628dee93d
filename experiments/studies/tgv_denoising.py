"""Denoising with a TGV prior: Vidal et al. (2020), Table 5. Pixels are in [0, 1]."""

import functools
import itertools
from typing import Any, Literal

import jax
import numpy as np
import optax

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import add_noise, mean_by, mse_db, timed

TGV = js.priors.TotalGeneralisedVariation
# "default" ties θ₂ to θ, "two_chain" estimates both, and "published" does so as in the paper.
Method = Literal["default", "two_chain", "published", "oracle"]
_MAP_TOLERANCE = 5e-3


class Settings(Schema):
    images: list[str]
    snr_db: list[float]
    methods: list[Method]
    size: int | None = None
    # The weights are estimated on the bottom right corner, of this side.
    patch: int = 256
    prox_iterations: int = 100
    surface_points: int = 5


@functools.cache
def _published_optimizer() -> optax.GradientTransformation:
    schedule = js.estimation.power_schedule(2.0, 0.8, first=2)
    return optax.chain(js.estimation.scale_by_size(), optax.scale_by_learning_rate(schedule))


def _fit(
    key: jax.Array, y: np.ndarray, sigma: float, method: Method, settings: Settings
) -> js.estimation.Fit:
    patch = js.likelihoods.Gaussian(y[-settings.patch :, -settings.patch :], sigma=sigma)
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
    smoothing = js.samplers.MoreauYosida(multiple=5.0, cap=1.0, iterations=settings.prox_iterations)
    return js.estimate(
        key,
        js.Model(patch, TGV(weight, weight)),
        js.estimation.published(warmup=25),
        sampler=js.samplers.myula(smoothing, factor=0.98),
        optimizer=_published_optimizer(),
        normaliser=js.estimation.PriorChain(js.samplers.myula(smoothing, factor=0.9), thinning=6),
    )


def _solve(
    key: jax.Array,
    y: np.ndarray,
    sigma: float,
    truth: np.ndarray,
    method: Method,
    settings: Settings,
) -> tuple[Any, Any, Any]:
    """The prior, the MAP estimate of the whole image, and whether all converged."""
    data = js.likelihoods.Gaussian(y, sigma=sigma)
    fit = _fit(key, y, sigma, "default" if method == "oracle" else method, settings)
    if method == "oracle":
        start = fit.params["theta"]
        model = js.Model(data, TGV(js.Unknown(start), js.Unknown(0.7 * start)))
        found = js.selection.select(
            key, model, js.selection.oracle(truth), tolerance=_MAP_TOLERANCE
        )
        return found.model.prior, found.value, found.converged
    solution = js.solve_map(js.Model(data, fit.model.prior), tolerance=_MAP_TOLERANCE)
    return fit.model.prior, solution.value, fit.converged & solution.converged


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows = []
    for index, (name, snr) in enumerate(itertools.product(settings.images, settings.snr_db)):
        truth, key = bench.image(name, settings.size) / 255, jax.random.key(settings.seed + index)
        y, sigma = add_noise(truth, snr, np.random.default_rng([settings.seed, index]))
        for method in settings.methods:
            (prior, x, converged), seconds = timed(
                functools.partial(_solve, key, y, sigma, truth, method, settings)
            )
            second = prior.ratio * prior.theta if prior.theta2 is None else prior.theta2
            row = {
                "image": name,
                "snr_db": snr,
                "method": method,
                "theta": float(prior.theta),
                "theta2": float(second),
            }
            rows.append(
                bench.log(
                    row
                    | {
                        "psnr_db": -mse_db(x, truth),
                        "converged": bool(converged),
                        "seconds": seconds,
                    }
                )
            )
        if index == 0:
            _draw(
                bench, js.likelihoods.Gaussian(y, sigma=sigma), truth, rows, settings.surface_points
            )
    return {
        "summary": {
            c: mean_by(rows, c, "method", "snr_db") for c in ("psnr_db", "converged", "seconds")
        },
        "cases": rows,
    }


def _draw(
    bench: Bench, data: js.likelihoods.Gaussian, truth: np.ndarray, rows: list, points: int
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
