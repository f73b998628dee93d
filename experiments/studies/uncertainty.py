"""How accurate the standard deviation maps are, how fast they come, and whether intervals cover.

The reference is proximal MALA, whose own error comes from its two halves. Taking 25 iterations of
the proximal map in MYULA, in place of 2, moves θ and the map by under 0.01 %.
"""

from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments import problems
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.mixing import SlowSubspace, jackknife_error, quietly, seconds_per_step
from experiments.scenes import periodic_blur

S = js.samplers
_THETA, _RHO2_OVER_SIGMA2 = 0.044, 1.43


class Settings(Schema):
    image: str = "skimage:camera"
    # Bias is measured on a crop small enough for proximal MALA, and speed on a larger one.
    small: int = 32
    large: int = 128
    exact_steps: int = 1_500_000
    gradients: int = 150_000
    speed_gradients: int = 20_000
    samplers: list[str]
    prior_draws: int = 40
    photographs: list[str]
    photograph_size: int = 256
    steps: int = 2000


def _kernel(name: str, model: js.Model) -> problems.Kernel:
    kind, _, number = name.partition(":")
    if kind == "preconditioned-skrock":
        return problems.Kernel(model, S.skrock(3, S.Huber(float(number)), preconditioned=True), 3)
    if kind == "preconditioned":
        return problems.Kernel(model, S.preconditioned(S.Huber(float(number))), 1)
    return problems.kernel(name, model, _RHO2_OVER_SIGMA2)


def _deblurring(settings: Settings, bench: Bench, size: int) -> js.Model:
    _, data = problems.observe("deblurring", settings.image, size, bench, settings.seed)
    return js.Model(data, js.priors.TotalVariation(_THETA))


def _gap_percent(std: Any, reference: Any) -> float:
    return 100 * float(np.sqrt(np.mean((np.asarray(std) / reference - 1) ** 2)))


def _bias_against_speed(settings: Settings, bench: Bench, key: jax.Array) -> dict[str, Any]:
    small, large = (_deblurring(settings, bench, size) for size in (settings.small, settings.large))
    start = quietly(key, small, steps=2000).position[0]
    halves = [
        quietly(
            k,
            small,
            S.proximal_mala(),
            steps=settings.exact_steps // 2,
            thin=50,
            burn_in=settings.exact_steps // 50,
            position=start,
        ).std
        for k in jax.random.split(key)
    ]
    exact = np.sqrt(np.mean(np.square(halves), 0))
    slow, rows, maps = (
        SlowSubspace(key, large, settings.speed_gradients // 20, 16),
        [],
        {"proximal MALA": exact},
    )
    for name in settings.samplers:
        model, sampler, cost = _kernel(name, small)
        maps[name] = quietly(
            key, model, sampler, steps=settings.gradients // cost, thin=15 // cost, position=start
        ).std
        model, sampler, cost = _kernel(name, large)
        found, _ = slow.measure(
            jax.random.fold_in(key, 1), model, sampler, settings.speed_gradients // cost, 1
        )
        rate = found.rate / seconds_per_step(model, sampler, 600 // cost)
        row = {
            "sampler": name,
            "std_error_percent": _gap_percent(maps[name], exact),
            "mean_std_ratio": float(np.mean(maps[name] / exact)),
        }
        rows.append(
            bench.log(
                row
                | {
                    "ess_per_second": rate,
                    "relative_error": jackknife_error(found.left_out) / found.rate,
                }
            )
        )
    with bench.figure("maps", 1, min(len(maps), 4)) as axes:
        for ax, (name, std) in zip(axes, maps.items(), strict=False):
            show(ax, std, name, limits=(exact.min(), exact.max()), bar=True)
    return {"reference_error_percent": _gap_percent(*halves) / 2, "samplers": rows}


def _covered(
    key: jax.Array, data: js.likelihoods.Gaussian, truth: Any, theta: Any, steps: int
) -> float:
    model = js.Model(data, js.priors.TotalVariation(theta))
    model = js.estimate(key, model).model if theta is None else model
    lower, upper = quietly(key, model, steps=steps, intervals=True).interval(0.9)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def _coverage(settings: Settings, bench: Bench, key: jax.Array) -> dict[str, Any]:
    rng, psf = np.random.default_rng(settings.seed), js.psf.box(5)
    prior = js.Model(
        js.likelihoods.Gaussian(np.zeros((settings.small,) * 2), sigma=1e4),
        js.priors.TotalVariation(_THETA),
    )
    # Short steps and a narrow knee make these draws from the unsmoothed prior, to well within 1 %.
    draws = quietly(
        key,
        prior,
        S.preconditioned(S.Huber(0.05), factor=0.5),
        steps=1000 * settings.prior_draws,
        thin=1000,
        keep_samples=True,
    ).samples
    truths = np.asarray(draws, float)[0]
    drawn = [
        _covered(
            jax.random.fold_in(key, i), periodic_blur(x, psf, 30, rng), x, _THETA, settings.steps
        )
        for i, x in enumerate(truths - truths.mean((1, 2), keepdims=True))
    ]
    photographs = {}
    for name in settings.photographs:
        truth = bench.image(name, settings.photograph_size)
        photographs[name] = _covered(
            key, periodic_blur(truth, psf, 30, rng), truth, None, settings.steps
        )
    return {
        "drawn_from_the_model": [np.mean(drawn), np.std(drawn) / np.sqrt(len(drawn))],
        "photographs": photographs,
    }


def _prox_accuracy(settings: Settings, bench: Bench, key: jax.Array) -> dict[str, float]:
    """MYULA with its default 2 prox iterations against 25, on the same noise."""
    model, results = _deblurring(settings, bench, 2 * settings.small), []
    for iterations in (2, 25):
        sampler = S.myula(S.MoreauYosida(iterations=iterations))
        unknown = js.Model(model.likelihood, js.priors.TotalVariation(js.Unknown(_THETA)))
        fit = js.estimate(
            key,
            unknown,
            sampler=sampler,
            stop=js.estimation.Never(),
            max_steps=2 * settings.steps,
            warmup=settings.steps,
        )
        results.append(
            (fit.params["theta"], quietly(key, model, sampler, steps=5 * settings.steps).std)
        )
    (theta, std), (exact_theta, exact_std) = results
    return {
        "theta_percent": _gap_percent(theta, exact_theta),
        "std_percent": _gap_percent(std, exact_std),
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    parts = {
        "bias_against_speed": _bias_against_speed,
        "coverage": _coverage,
        "prox_accuracy": _prox_accuracy,
    }
    return {
        "summary": {
            name: part(settings, bench, jax.random.key(settings.seed))
            for name, part in parts.items()
        }
    }
