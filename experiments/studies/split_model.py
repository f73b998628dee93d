"""θ and ρ² of the split model, step sizes, and the error against ρ²: Pereyra et al. (2023)."""

from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import mse_db
from experiments.mixing import quietly
from experiments.scenes import periodic_blur

Split, samplers = js.likelihoods.Split, js.samplers


class Settings(Schema):
    image: str = "cameraman.tif"
    size: int | None = None
    warmup: int = 3000
    max_steps: int = 10_000
    rho2_over_sigma2: list[float]
    sampling_steps: int = 1000
    # The two-chain form, with a TGV prior, on a crop of this side.
    tgv_size: int = 64
    tgv_steps: int = 1500


def _values(fit: js.estimation.Fit) -> dict[str, Any]:
    return {name: float(value) for name, value in fit.params.items()} | {
        "converged": bool(fit.converged),
        "steps": int(fit.steps),
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truth, key = bench.image(settings.image, settings.size), jax.random.key(settings.seed)
    data = periodic_blur(truth, js.psf.box(5), 40, np.random.default_rng(settings.seed))
    unknown = js.Model(Split(data), js.priors.TotalVariation(js.Unknown(0.04)))
    options: dict[str, Any] = {
        "warmup": settings.warmup,
        "max_steps": settings.max_steps,
        "stop": js.estimation.Settled(min_steps=1000, confirm=False),
    }
    fits = {
        name: js.estimate(key, unknown, sampler=samplers.latent_myula(statistic=name), **options)
        for name in ("published", "exact")
    }

    latent = fits["published"].model
    plain = js.Model(data, latent.prior)
    steps = {
        "myula": samplers.myula().step_size(plain),
        "skrock": samplers.skrock().step_size(plain),
        "sgs": samplers.split_gibbs().step_size(latent),
        "ls-myula": samplers.myula().step_size(latent),
        "ls-skrock": samplers.skrock().step_size(latent),
    }
    rho2, errors = float(data.sigma) ** 2 * np.array(settings.rho2_over_sigma2), []
    for value in rho2:
        model = js.Model(Split(data, value), latent.prior)
        errors.append(
            mse_db(
                quietly(key, model, samplers.skrock(), steps=settings.sampling_steps).mean, truth
            )
        )

    with bench.figure("rho", 1, 2) as (curve, iterates):
        curve.semilogx(rho2, errors, "o-")
        curve.axvline(float(fits["published"].params["rho2"]), color="k", linestyle=":")
        curve.set(xlabel="ρ²", ylabel="MSE of the posterior mean (dB)")
        for name, fit in fits.items():
            trace = fit.trace.trimmed()
            iterates.semilogy(trace.step, trace.params["rho2"], label=f"{name} statistic")
        iterates.set(xlabel="step", ylabel="ρ²")
        iterates.legend()
    summary = {name: _values(fit) for name, fit in fits.items()}
    return {
        "summary": summary
        | {
            "sigma2": data.sigma**2,
            "steps": steps,
            "mse_db": dict(zip(map(str, rho2.round(3)), errors, strict=True)),
            "tgv": _with_tgv(settings, bench),
        }
    }


def _with_tgv(settings: Settings, bench: Bench) -> dict[str, Any]:
    truth = bench.image(settings.image, settings.tgv_size) / 255
    data = periodic_blur(truth, js.psf.box(5), 30, np.random.default_rng(settings.seed))
    model = js.Model(Split(data), js.priors.TotalGeneralisedVariation(theta2=js.Unknown()))
    sampler = samplers.preconditioned(samplers.Huber(0.5))
    fit = js.estimate(
        jax.random.key(settings.seed),
        model,
        sampler=sampler,
        max_steps=settings.tgv_steps,
        stop=js.estimation.Settled(0.02),
    )
    return _values(fit) | {"sigma2": float(data.sigma) ** 2}
