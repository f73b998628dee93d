"""The samplers of the two sampler papers side by side, per gradient that they evaluate.

- The papers follow one slow direction, a chain's first principal component. We take the first 32,
  from a separate run of the default sampler, and pool their autocorrelations, so that far shorter
  chains give a smaller error. The ESS is then scaled to the published number of gradients. For the
  same length of diffusion the two papers' own ESS differ by a factor of 2.4, and ours lies between.
- Our errors are standard errors over the directions. The papers give none, so we take √(6 / ESS) as
  the relative error of an ESS that is measured on one series.
- The closed form is the speed-up along a Gaussian direction that is as slow under MYULA.
- The fast ESS is that of the 32 eigenvectors of AᵀA along which a chain varies least. Under SK-ROCK
  successive draws have correlations from −0.95 to 0.95, so neighbouring directions differ a
  thousandfold. The papers estimate theirs from samples, where a trace of a slow one swamps it.
- Each proximal map of TV takes 2 iterations, and of TGV 30. Under TGV, MYULA has only 25 to 50
  effective samples, so the errors are rough.

In unmixing, the published speed-up of 37.9 is more than the steps allow; it rests on 150 effective
samples of MYULA. In tomography with five stages the paper's ESS is half of ours, as it would be if
that row had the 5·10⁵ draws of the next.
"""

import concurrent.futures
import warnings
from typing import Annotated, Any

import jax
import numpy as np
import pydantic

import jaxsapg as js
from experiments import problems
from experiments.bench import Bench, show
from experiments.config import Parallel
from experiments.measures import mse_db
from experiments.mixing import Mixing, SlowSubspace, fastest_rates, jackknife_error, quietly

Name = Annotated[str, pydantic.Field(pattern=r"^((ls-)?(myula|skrock(:[1-9]\d*)?)|sgs)$")]
# The one material that the figures of unmixing show.
_MATERIAL = 3


class Settings(Parallel):
    problem: problems.Problem
    # An image, or for unmixing a library of spectra.
    source: str = "cameraman.tif"
    size: int = 128
    # Default: 40, or 30 under TGV. Tomography has σ = 0.01 instead.
    snr_db: float | None = None
    # The first is the baseline. "skrock:10" has ten stages, and "skrock" has `stages`.
    samplers: list[Name]
    weights: list[float]
    rho2_over_sigma2: float = 1.43
    stages: int = 15
    step_fraction: float = 1.0
    # λ. Default: 1 / (the likelihood's curvature).
    width: float | None = None
    prox_iterations: int = 2
    gradients: int = 120_000
    # For the samplers that take one gradient a step, which need far more. Default: `gradients`.
    euler_gradients: int | None = None
    reference_draws: int = 1000
    reference_thin: int = 10
    directions: int = 32
    # Steps of SK-ROCK that carry the start from the reference chain's smoothing to these samplers'.
    settling_steps: int = 500
    fast_steps: int = 1000
    # Autocorrelations about each chain's own mean, not the reference chain's. That is needed where
    # the samplers' biases are not small beside the posterior's spread.
    own_mean: bool = False


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truth, data = problems.observe(
        settings.problem, settings.source, settings.size, bench, settings.seed, settings.snr_db
    )
    model = js.Model(data, problems.prior(settings.problem, settings.weights))
    smoothing = js.samplers.MoreauYosida(settings.width, iterations=settings.prox_iterations)
    keys = iter(jax.random.split(jax.random.key(settings.seed), len(settings.samplers) + 2))

    def kernel(name: str) -> problems.Kernel:
        options = smoothing, settings.stages, settings.step_fraction
        return problems.kernel(name, model, settings.rho2_over_sigma2, *options)

    slow = SlowSubspace(
        next(keys), model, settings.reference_draws, settings.directions, settings.reference_thin
    )
    start = quietly(
        next(keys),
        model,
        kernel("skrock").sampler,
        steps=settings.settling_steps,
        burn_in=0,
        position=slow.reference.position,
    ).position

    def measure(name: str, key: jax.Array) -> tuple[dict[str, Any], Mixing, js.Posterior]:
        (target, sampler, cost), (slow_key, fast_key) = kernel(name), jax.random.split(key)
        gradients = (settings.euler_gradients if cost == 1 else None) or settings.gradients
        thin = settings.stages if cost == 1 else 1
        mixing, posterior = slow.measure(
            slow_key,
            target,
            sampler,
            gradients // cost // thin * thin,
            thin,
            own_mean=settings.own_mean,
            position=start,
            checkpoint=bench.checkpoint(name),
        )
        basis, count = data.curvature().basis, settings.directions
        fast = fastest_rates(fast_key, target, sampler, basis, start, settings.fast_steps, count)
        row = {
            "sampler": name,
            "step": float(sampler.step_size(target)),
            "cost": cost,
            "gradients": gradients,
            # These three are effective samples per gradient.
            "slow": mixing.rate / cost,
            "slowest": mixing.leading / cost,
            "fast": np.sort(fast) / cost,
            "ess": mixing.rate / cost * gradients,
            "relative_error": jackknife_error(mixing.left_out) / mixing.rate,
            "mse_db": mse_db(posterior.mean, truth),
        }
        return bench.log(row), mixing, posterior

    # Warning filters are shared by all threads, so those of `quietly` alone would undo each other.
    quiet = warnings.catch_warnings(action="ignore", category=js.SamplingWarning)
    with quiet, concurrent.futures.ThreadPoolExecutor(settings.workers) as pool:
        rows, mixings, posteriors = zip(*pool.map(measure, settings.samplers, keys), strict=True)
    rows = [r | _against(r, rows[0], m, mixings[0]) for r, m in zip(rows, mixings, strict=True)]

    names = "default sampler", *settings.samplers
    _draw_maps(bench, truth, dict(zip(names, (slow.reference, *posteriors), strict=True)))
    with bench.figure("autocorrelation") as (ax,):
        for row, mixing in zip(rows, mixings, strict=True):
            series = mixing.series - settings.own_mean * mixing.series.mean(1, keepdims=True)
            lags = np.arange(series.shape[1]) * row["gradients"] / series.shape[1]
            rho = js.diagnostics.autocorrelation(series)
            ax.semilogx(lags[1:], rho[1:], label=row["sampler"])
        ax.set(
            xlabel="lag, in gradients", ylabel="autocorrelation", xlim=(None, 4 / rows[0]["slow"])
        )
        ax.legend(fontsize="small")
    return {"summary": rows, "sigma2": data.sigma**2}


def _against(row: dict, first: dict, mixing: Mixing, baseline: Mixing) -> dict[str, float]:
    """Speed-ups per gradient. That of the steps is the limit for ever slower directions."""
    costs = first["cost"] / row["cost"]
    return {
        "speed_up": row["slow"] / first["slow"],
        "speed_up_error": costs * jackknife_error(mixing.left_out / baseline.left_out),
        "step_ratio": costs * row["step"] / first["step"],
    }


def _draw_maps(bench: Bench, truth: np.ndarray, posteriors: dict[str, js.Posterior]) -> None:
    def picture(field: Any) -> np.ndarray:
        return np.asarray(field[_MATERIAL] if np.ndim(field) == 3 else field)

    limits = 0, np.percentile(picture(next(iter(posteriors.values())).std), 99.5)
    with bench.figure("maps", 2, len(posteriors)) as axes:
        for (name, posterior), above, below in zip(
            posteriors.items(), *axes.reshape(2, -1), strict=True
        ):
            show(above, picture(posterior.mean), name, limits=(truth.min(), truth.max()))
            show(below, picture(posterior.std), "standard deviation", limits=limits, bar=True)
