"""A map of total variation's weight against the best single one, on pictures of two halves."""

from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import mse_db, oracle


class Settings(Schema):
    size: int
    # The smooth half and the textured one.
    halves: list[list[str]]
    sigmas: list[float]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rng, key, rows = np.random.default_rng(settings.seed), jax.random.key(settings.seed), []

    def scored(truth: np.ndarray, sigma: float) -> tuple[dict[str, float], jax.Array]:
        data = js.likelihoods.Gaussian(truth + rng.normal(0, sigma, truth.shape), sigma=sigma)
        model = js.Model(data, js.priors.VaryingTotalVariation())
        fit = js.estimate(key, model, stop=js.estimation.Settled(0.02))
        weights = fit.model.prior.weights(truth.shape)

        def error(prior: js.priors.Prior) -> float:
            return mse_db(js.solve_map(js.Model(data, prior)).value, truth)

        _, least = oracle(lambda at: error(js.priors.TotalVariation(at)), float(weights.min()), 5)
        return {
            "gain_db": least - error(fit.model.prior),
            "converged": bool(fit.converged),
        }, weights

    with bench.figure("weights", len(settings.halves), len(settings.sigmas)) as axes:
        for index, names in enumerate(settings.halves):
            left, right = (bench.image(name, settings.size) for name in names)
            truth = np.where(np.arange(settings.size) < settings.size // 2, left, right)
            for ax, sigma in zip(
                axes[index * len(settings.sigmas) :], settings.sigmas, strict=False
            ):
                row, weights = scored(truth, sigma)
                rows.append(bench.log({"halves": " and ".join(names), "sigma": sigma} | row))
                show(ax, weights, f"θ at σ = {sigma:g}", bar=True)
    gains = {f"{row['halves']}, {row['sigma']:g}": row["gain_db"] for row in rows}
    return {"summary": {"gain_db": gains}, "cases": rows}
