"""Deblurring under two-term Gaussian noise: Marnissi et al. (2017), Tables 4 and 5.

Each pixel's noise has the standard deviation κ₂ with probability β, and otherwise κ₁. γ is the
weight of a Gaussian prior. Our image is `camera`, and Table 4 has the wider blur, under which RJPO
needs more conjugate gradients.

AuxV2's jump is √(2 / (1/κ₁² + γ‖L‖²)), for the prior's Laplacian L. The paper's needs a γ‖L‖² of
under half of ours, as a rougher image would have. AuxV2's γ is 5 % above the others', after only
3,000 of its short sweeps.
"""

import functools
from typing import Any

import jax
import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import mse_db, timed
from experiments.mixing import quietly

S = js.samplers
_KERNELS = {
    "auxv1": S.auxiliary("precision"),
    "auxv2": S.auxiliary("operator", "operator"),
    "rjpo": S.perturbation_optimisation(preconditioned=False),
    "preconditioned_rjpo": S.perturbation_optimisation(),
}
_NAMES = {"sigma": "κ₁", "outlier_sigma": "κ₂", "outlier_rate": "β", "theta": "γ"}


class Settings(Schema):
    image: str = "skimage:camera"
    size: int | None = None
    psf: str = "gaussian:1.5"
    kappa1: float = 13.0
    kappa2: float = 40.0
    beta: float = 0.35
    # For each kernel, its sweeps; the first half is burn-in.
    sweeps: dict[str, int]


def mixture_model(truth: np.ndarray, psf: np.ndarray, settings: Settings) -> js.Model:
    rng = np.random.default_rng(settings.seed)
    levels = np.where(rng.random(truth.shape) < settings.beta, settings.kappa2, settings.kappa1)
    y = ndimage.convolve(truth, psf, mode="wrap") + levels * rng.standard_normal(truth.shape)
    laplacian = js.operators.Convolution(
        np.array([[0, -1, 0], [-1, 4.01, -1], [0, -1, 0]]), truth.shape
    )
    noise = js.likelihoods.GaussianMixture(y, js.operators.Convolution(psf, truth.shape))
    return js.Model(noise, js.priors.Quadratic(None, laplacian))


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truth, key = bench.image(settings.image, settings.size), jax.random.key(settings.seed)
    model = mixture_model(truth, js.psf.parse(settings.psf), settings)
    y, rows, posteriors = np.asarray(model.likelihood.y), [], {}
    # A start with the roughness of a draw: γ is slow to recover from a smooth or a noisy one.
    start = js.estimate(
        key, model, stop=js.estimation.Settled(0.02), position=ndimage.gaussian_filter(y, 2)
    ).position
    for name, sweeps in settings.sweeps.items():
        sampler = S.gibbs(_KERNELS[name])
        chain = functools.partial(
            quietly, key, model, sampler, steps=sweeps // 2, burn_in=sweeps // 2, position=start
        )
        posterior, seconds = timed(jax.jit(chain).lower().compile())
        posteriors[name], seconds = posterior, seconds / sweeps
        row: dict[str, Any] = {"kernel": name} | {
            n: float(posterior.traces[n].mean()) for n in _NAMES
        }
        row |= {f"{n}_sd": float(posterior.traces[n].std()) for n in _NAMES}
        if "acceptance" in posterior.traces:
            row["acceptance"] = float(posterior.traces["acceptance"].mean())
        jump = float(np.sqrt(posterior.mean_squared_jump / truth.size))
        rows.append(
            bench.log(
                row
                | {
                    "mse_db": mse_db(posterior.mean, truth),
                    "jump": jump,
                    "seconds": seconds,
                    "jump_per_second": jump / seconds,
                }
            )
        )

    with bench.figure("chains", 2, 3) as axes:
        show(axes[0], y, "data", limits=(0, 255))
        show(axes[1], next(iter(posteriors.values())).mean, "posterior mean", limits=(0, 255))
        for ax, (name, symbol) in zip(axes[2:], _NAMES.items(), strict=True):
            for kernel, posterior in posteriors.items():
                ax.plot(
                    np.concatenate([posterior.burn_in_traces[name][0], posterior.traces[name][0]])[
                        10:
                    ],
                    linewidth=0.7,
                    label=kernel,
                )
            ax.set(title=symbol, xlabel="sweep")
        axes[-1].legend(fontsize="small")
    return {"summary": rows}
