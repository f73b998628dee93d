"""The samplers of the two sampler papers side by side, at equal numbers of gradients."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import skimage

import jaxsapg as js
from experiments import spectra
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import add_noise, mse_db
from experiments.mixing import SlowSubspace
from experiments.scenes import periodic_blur

Name = Literal["myula", "skrock", "sgs", "ls-myula", "ls-skrock"]


class Settings(Schema):
    problem: Literal["deblurring", "inpainting", "tomography", "unmixing", "tgv"]
    # An image, or for unmixing a library of spectra.
    source: str = "cameraman.tif"
    size: int = 128
    # The first is the baseline.
    samplers: list[Name]
    weights: list[float]
    rho2_over_sigma2: float = 1.43
    stages: int = 15
    step_fraction: float = 1.0
    prox_iterations: int = 2
    gradients: int = 120_000
    reference_draws: int = 1000
    directions: int = 32
    # Autocorrelations about each chain's own mean, not the reference chain's. That flatters short
    # chains, but is needed where the samplers' biases exceed the posterior's spread.
    own_mean: bool = False


def _problem(settings: Settings, bench: Bench) -> tuple[np.ndarray, js.Model]:
    rng, weights = np.random.default_rng(settings.seed), settings.weights
    if settings.problem == "unmixing":
        library = spectra.library(bench, settings.source)
        truth = spectra.abundances(library.shape[1], settings.size // 5)
        return truth, js.Model(spectra.observe(library, truth, 40, rng), spectra.prior(*weights))
    if settings.problem == "tomography":
        truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (settings.size,) * 2)
        operator = js.operators.FourierSampling(
            js.operators.radial_mask(truth.shape, round(0.16 * settings.size))
        )
        y = operator(jnp.asarray(truth)) + 0.01 * (
            rng.normal(size=truth.shape) + 1j * rng.normal(size=truth.shape)
        )
        return truth, js.Model(
            js.likelihoods.Gaussian(y, operator, 0.01), js.priors.TotalVariation(*weights)
        )
    truth = bench.image(settings.source, settings.size)
    if settings.problem == "tgv":
        data = periodic_blur(truth / 255, js.psf.box(5), 30, rng)
        return truth / 255, js.Model(data, js.priors.TotalGeneralisedVariation(*weights))
    if settings.problem == "deblurring":
        return truth, js.Model(
            periodic_blur(truth, js.psf.box(5), 40, rng), js.priors.TotalVariation(*weights)
        )
    y, sigma = add_noise(truth, 40, rng)
    data = js.likelihoods.Gaussian(y, js.operators.Mask(rng.random(y.shape) < 0.6), sigma)
    return truth, js.Model(data, js.priors.TotalVariation(*weights))


def _setup(name: Name, model: js.Model, settings: Settings) -> tuple[js.Model, Any, int]:
    """The model to sample, the kernel, and its gradients per step."""
    smoothing = js.samplers.MoreauYosida(iterations=settings.prox_iterations)
    if name in ("sgs", "ls-myula", "ls-skrock"):
        rho2 = settings.rho2_over_sigma2 / model.likelihood.curvature().largest
        model = js.Model(js.likelihoods.Split(model.likelihood, rho2), model.prior)
    if name.endswith("skrock"):
        return (
            model,
            js.samplers.skrock(settings.stages, smoothing, fraction=settings.step_fraction),
            settings.stages,
        )
    return model, (js.samplers.split_gibbs if name == "sgs" else js.samplers.myula)(smoothing), 1


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    (truth, model), key = _problem(settings, bench), jax.random.key(settings.seed)
    slow = SlowSubspace(key, model, settings.reference_draws, settings.directions)
    rows, posteriors = [], {}
    for index, name in enumerate(settings.samplers, 1):
        target, sampler, cost = _setup(name, model, settings)
        draws = settings.gradients // settings.stages // 2
        steps = draws * 2 * settings.stages // cost
        found, posteriors[name] = slow.measure(
            jax.random.fold_in(key, index),
            target,
            sampler,
            steps,
            steps // draws,
            own_mean=settings.own_mean,
        )
        row = {
            "sampler": name,
            "step": float(sampler.step_size(target)),
            "ess": found["ess"],
            "relative_error": found["relative_error"],
        }
        baseline = rows[0] if rows else row
        row["speed_up"] = row["ess"] / baseline["ess"]
        row["speed_up_error"] = (
            row["speed_up"]
            * float(np.hypot(row["relative_error"], baseline["relative_error"]))
            * bool(rows)
        )
        rows.append(bench.log(row | {"mse_db": mse_db(posteriors[name].mean, truth)}))

    def picture(field: Any) -> np.ndarray:
        return np.asarray(field[3] if np.ndim(field) == 3 else field)

    shown = {"preconditioned reference": slow.reference} | posteriors
    with bench.figure("maps", 2, len(shown)) as axes:
        limits = 0, np.percentile(picture(slow.reference.std), 99.5)
        for index, (name, posterior) in enumerate(shown.items()):
            show(axes[index], picture(posterior.mean), name, limits=(truth.min(), truth.max()))
            show(
                axes[len(shown) + index],
                picture(posterior.std),
                "standard deviation",
                limits=limits,
                bar=True,
            )
    series = {
        name: np.asarray(posterior.traces["slow"][0]).T for name, posterior in posteriors.items()
    }
    series = {n: s - settings.own_mean * s.mean(1, keepdims=True) for n, s in series.items()}
    js.plots.autocorrelation(series, 150).savefig(bench.out / "autocorrelation.png")
    return {"summary": rows}
