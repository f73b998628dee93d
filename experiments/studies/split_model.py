"""θ and ρ² of the split model, its step sizes and their cost: Pereyra et al. (2023).

The paper's man is the 512×512 one reduced by means of 2×2 blocks, which gives its σ² within 0.001.
The cameraman stands in for its skier under TGV, whose weights had not settled to 2 % after 3,000
steps. SGS has the step of ls-MYULA. Our θ is from a chain that starts in equilibrium and runs until
it settles. In deblurring with no warm-up, the paper's rule had not fired after 4,000 steps.

The published ρ² is a multiple of σ² whatever the image, since its statistic measures the step's own
noise. The exact score gives about 2.7 on the blurred cameraman, and has not settled after 10,000
steps, but the error hardly depends on ρ² in that range.
"""

import itertools
from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments import problems
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import mse_db
from experiments.mixing import quietly, seconds_per_step

Split, samplers = js.likelihoods.Split, js.samplers
_FIRST_THETA, _FIRST_TGV_THETA, _TGV_PROX_ITERATIONS = 0.04, 5.0, 30


class Settings(Schema):
    # The exact score, the error against ρ² and the times are taken on this image alone.
    image: str = "cameraman.tif"
    other_images: list[str] = []  # noqa: RUF012
    tasks: list[problems.Problem] = ["deblurring"]  # noqa: RUF012
    size: int | None = None
    warmup: int = 3000
    max_steps: int = 10_000
    # θ is also estimated by the paper's start, steps and stopping rule, after each of these.
    published_warmups: list[int] = []  # noqa: RUF012
    rho2_over_sigma2: list[float]
    sampling_steps: int = 1000
    timed_gradients: int = 600
    # The two-chain form, with a TGV prior, on a crop of this side.
    tgv_size: int = 64
    tgv_steps: int = 1500


def _fit(data: js.likelihoods.Gaussian, statistic: Any, settings: Settings) -> js.estimation.Fit:
    key = jax.random.key(settings.seed)
    # From a draw of the default sampler, since these short steps are slow to reach the typical set.
    draw = js.estimate(key, js.Model(data, js.priors.TotalVariation())).position
    return js.estimate(
        key,
        js.Model(Split(data), js.priors.TotalVariation(js.Unknown(_FIRST_THETA))),
        sampler=samplers.latent_myula(statistic=statistic),
        warmup=settings.warmup,
        max_steps=settings.max_steps,
        stop=js.estimation.Settled(min_steps=1000, confirm=False),
        position=draw,
    )


def _published_theta(data: js.likelihoods.Gaussian, problem: str, warmup: int, seed: int) -> float:
    theta, share = (0.5, 0.5) if problem == "inpainting" else (_FIRST_THETA, 1)
    split = Split(data, js.Unknown(share * data.sigma**2))
    fit = js.estimate(
        jax.random.key(seed),
        js.Model(split, js.priors.TotalVariation(js.Unknown(theta))),
        js.estimation.published(tolerance=1e-4, warmup=warmup),
        sampler=samplers.latent_myula(statistic="published"),
        position=data.operator.adjoint(data.y),
    )
    return float(fit.params["theta"])


def _kernels(fit: js.estimation.Fit, **options: Any) -> dict[str, problems.Kernel]:
    data = fit.model.likelihood.likelihood
    model, ratio = js.Model(data, fit.model.prior), fit.params["rho2"] / data.sigma**2
    return {name: problems.kernel(name, model, ratio, **options) for name in problems.SAMPLERS}


def _values(fit: js.estimation.Fit, **options: Any) -> dict[str, Any]:
    kernels = _kernels(fit, **options)
    return {name: float(value) for name, value in fit.params.items()} | {
        "sigma2": float(fit.model.likelihood.likelihood.sigma) ** 2,
        "converged": bool(fit.converged),
        "steps": int(fit.steps),
        "step_sizes": {name: float(k.sampler.step_size(k.model)) for name, k in kernels.items()},
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows, seconds, summary = [], {}, {}
    images = [settings.image, *settings.other_images]
    for problem, image in itertools.product(settings.tasks, images):
        truth, data = problems.observe(problem, image, settings.size, bench, settings.seed)
        fit = _fit(data, "published", settings)
        early = [
            _published_theta(data, problem, n, settings.seed) for n in settings.published_warmups
        ]
        row = {"problem": problem, "image": image, "published_thetas": early}
        rows.append(bench.log(row | _values(fit)))
        if image == settings.image:
            seconds[problem] = {
                name: seconds_per_step(model, sampler, settings.timed_gradients // cost)
                for name, (model, sampler, cost) in _kernels(fit).items()
            }
        if not summary:
            summary = _about_rho(settings, bench, truth, fit)
    tgv = bench.log(_with_tgv(settings, bench))
    return {"summary": {"published": rows, "seconds_per_step": seconds, "tgv": tgv} | summary}


def _about_rho(
    settings: Settings, bench: Bench, truth: np.ndarray, published: js.estimation.Fit
) -> dict[str, Any]:
    data, key = published.model.likelihood.likelihood, jax.random.key(settings.seed)
    fits = {"published": published, "exact": _fit(data, "exact", settings)}
    rho2, errors = float(data.sigma) ** 2 * np.array(settings.rho2_over_sigma2), []
    for value in rho2:
        model = js.Model(Split(data, value), published.model.prior)
        posterior = quietly(key, model, samplers.skrock(), steps=settings.sampling_steps)
        errors.append(mse_db(posterior.mean, truth))

    with bench.figure("rho", 1, 2) as (curve, iterates):
        curve.semilogx(rho2, errors, "o-")
        curve.axvline(float(published.params["rho2"]), color="k", linestyle=":")
        curve.set(xlabel="ρ²", ylabel="MSE of the posterior mean (dB)")
        for name, fit in fits.items():
            trace = fit.trace.trimmed()
            iterates.semilogy(trace.step, trace.params["rho2"], label=f"{name} statistic")
        iterates.set(xlabel="step", ylabel="ρ²")
        iterates.legend()
    return {"exact": _values(fits["exact"]), "rho2": rho2, "mse_db": errors}


def _with_tgv(settings: Settings, bench: Bench) -> dict[str, Any]:
    key = jax.random.key(settings.seed)
    _, data = problems.observe("tgv", settings.image, settings.tgv_size, bench, settings.seed)
    prior = problems.prior("tgv", [js.Unknown(_FIRST_TGV_THETA)] * 2)
    options: dict[str, Any] = {"max_steps": settings.tgv_steps, "stop": js.estimation.Settled(0.02)}
    # The weights come from the fast sampler, and then ρ² from the published statistic.
    sampler = samplers.preconditioned(samplers.Huber(0.5))
    weights = js.estimate(key, js.Model(data, prior), sampler=sampler, **options)
    smoothing = samplers.MoreauYosida(iterations=_TGV_PROX_ITERATIONS)
    fit = js.estimate(
        key,
        js.Model(Split(data), weights.model.prior),
        sampler=samplers.latent_myula(smoothing, statistic="published"),
        position=weights.position,
        **options | {"stop": js.estimation.Settled(confirm=False)},
    )
    found = {name: float(value) for name, value in weights.params.items()}
    return _values(fit, fraction=0.5) | found | {"converged": bool(weights.converged)}
