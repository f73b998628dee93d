"""Denoising Laplace wavelet coefficients, where p(y | θ) is known: Vidal et al. (2020), 4.1.

The paper sees a bias of the order of 0.1 %. Our means of θ have a standard error of 0.0002.
"""

import functools
import itertools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special

import jaxsapg as js
from experiments.bench import Bench, Rows
from experiments.config import Parallel

# What the noise is, and what the model takes it to be.
Noise = Literal["gaussian", "laplace", "misspecified"]


class Settings(Parallel):
    size: int = 256
    replicates: int = 500
    snr_db: list[float]
    noises: list[Noise]
    # Compared with the closed-form maximiser, on fewer replicates.
    exact_snr_db: list[float]
    exact_replicates: int = 10


def simulate(key: jax.Array, size: int, sigma: float, noise: Noise) -> js.Model:
    """θ = 1."""
    wavelet = js.operators.Wavelet((size, size), "haar", 4)
    signal_key, noise_key = jax.random.split(key)
    image = wavelet.T(jax.random.laplace(signal_key, wavelet.shape))
    if noise == "gaussian":
        y = image + sigma * jax.random.normal(noise_key, wavelet.shape)
    else:
        y = image + sigma / math.sqrt(2) * jax.random.laplace(noise_key, wavelet.shape)
    if noise == "laplace":
        return js.Model(js.likelihoods.Laplace(y, wavelet.T, sigma / math.sqrt(2)), js.priors.L1())
    return js.Model(js.likelihoods.Gaussian(y, wavelet.T, sigma), js.priors.L1())


def exact_maximiser(coefficients: np.ndarray, sigma: float) -> float:
    """Each coefficient of y is a Laplace variable plus a normal one."""

    def loss(theta: float) -> float:
        sides = (
            s * theta * coefficients + special.log_ndtr(-s * coefficients / sigma - theta * sigma)
            for s in (1, -1)
        )
        return -float(np.mean(np.logaddexp(*sides)) + math.log(theta) + (theta * sigma) ** 2 / 2)

    return float(optimize.minimize_scalar(loss, bounds=(0.3, 3), options={"xatol": 1e-5}).x)


def sigma_for(snr_db: float) -> float:
    return math.sqrt(2) / 10 ** (snr_db / 20)


def fitted(
    size: int, noise: Noise, errors: bool, row: tuple[jax.Array, jax.Array]
) -> dict[str, Any]:
    data_key, fit_key = jax.random.split(row[0])
    model = simulate(data_key, size, row[1], noise)
    fit = js.estimate(fit_key, model, standard_errors=errors)
    found = {"theta": fit.params["theta"], "steps": fit.steps, "converged": fit.converged}
    return found | ({"error": fit.standard_error["theta"]} if fit.standard_error else {})


def _against_exact(settings: Settings, keys: jax.Array, snr: float) -> dict[str, Any]:
    gaps = []
    for key in keys[: settings.exact_replicates]:
        model = simulate(key, settings.size, sigma_for(snr), "gaussian")
        data: Any = model.likelihood
        exact = exact_maximiser(np.asarray(data.operator.adjoint(data.y), float), sigma_for(snr))
        gaps.append(
            100
            * (float(js.estimate(jax.random.fold_in(key, 1), model).params["theta"]) / exact - 1)
        )
    return {
        "snr_db": snr,
        "mean_gap_percent": float(np.mean(gaps)),
        "worst_gap_percent": float(np.abs(gaps).max()),
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(settings.seed), settings.replicates)
    exact = [bench.log(_against_exact(settings, keys, snr)) for snr in settings.exact_snr_db]

    def replicated(_: int, noise: Noise, snr: float) -> Rows:
        study = functools.partial(fitted, settings.size, noise, noise == "gaussian")
        found = js.replicate(study, (keys, np.full(len(keys), sigma_for(snr))))
        thetas = found["theta"]
        row = {"noise": noise, "snr_db": snr, "mean": float(thetas.mean())}
        row |= {"sd": float(thetas.std()), "converged": float(found["converged"].mean())}
        if "error" in found:
            row["standard_error"] = float(found["error"].mean())
            row["coverage"] = float(np.mean(np.abs(thetas - 1) <= 1.96 * found["error"]))
        return [row | {"thetas": thetas}]

    cases = itertools.product(settings.noises, settings.snr_db)
    rows = bench.each(replicated, cases, settings.workers)
    with bench.figure("histograms", 1, len(settings.noises)) as axes:
        for ax, noise in zip(axes, settings.noises, strict=True):
            for row in (row for row in rows if row["noise"] == noise):
                ax.hist(row.pop("thetas"), 25, histtype="step", label=f"{row['snr_db']:g} dB")
            ax.axvline(1, color="k", linestyle=":")
            ax.set(title=f"{noise} noise", xlabel="estimate of θ")
        axes[0].legend()
    _draw_iterates(settings, bench, keys[0])
    return {"summary": {"against_exact": exact, "replicates": rows}}


def _draw_iterates(settings: Settings, bench: Bench, key: jax.Array) -> None:
    data = simulate(key, settings.size, sigma_for(20), "gaussian").likelihood
    parts = js.estimation

    def iterates(start: float, gain: float) -> np.ndarray:
        schedule = optax.scale_by_learning_rate(parts.power_schedule(gain, 0.8))
        optimizer = optax.chain(parts.scale_by_size(), schedule)
        model = js.Model(data, js.priors.L1(js.Unknown(start, lower=0.01, upper=10)))
        return js.estimate(
            key, model, optimizer=optimizer, stop=parts.Never(), max_steps=50
        ).trace.params["theta"]

    with bench.figure("iterates", 1, 2) as (by_start, by_gain):
        starts, gains = jnp.array([0.02, 0.3, 3.0, 9.0]), jnp.array([0.1, 0.5, 1.0, 5.0])
        by_start.semilogy(
            jax.vmap(iterates, (0, None))(starts, 1.0).T, label=[f"θ₀ = {s:.2g}" for s in starts]
        )
        by_gain.semilogy(
            jax.vmap(iterates, (None, 0))(0.1, gains).T, label=[f"gain {g:.2g}" for g in gains]
        )
        for ax in (by_start, by_gain):
            ax.set(xlabel="step", ylabel="θ")
            ax.legend()
