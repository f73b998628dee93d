"""The inverse problems of the two papers on Langevin samplers, and those samplers by name."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import skimage

import jaxsapg as js
from experiments import spectra
from experiments.bench import Bench
from experiments.measures import add_noise
from experiments.scenes import periodic_blur

Problem = Literal["deblurring", "inpainting", "tomography", "unmixing", "tgv"]
SAMPLERS = ("myula", "skrock", "sgs", "ls-myula", "ls-skrock")
# With this many lines for each pixel of the side, 15 % of the frequencies are seen.
_LINES_PER_PIXEL, _TOMOGRAPHY_SIGMA = 0.16, 0.01
_OBSERVED_SHARE = 0.6


class Kernel(NamedTuple):
    """A sampler, the model that it runs on, and its gradients per step."""

    model: js.Model
    sampler: Any
    cost: int


def observe(
    problem: Problem,
    source: str,
    size: int | None,
    bench: Bench,
    seed: int,
    snr_db: float | None = None,
) -> tuple[np.ndarray, js.likelihoods.Gaussian]:
    """The truth and the data. `source` is an image, or for unmixing a library of spectra."""
    rng = np.random.default_rng(seed)
    snr_db = (30 if problem == "tgv" else 40) if snr_db is None else snr_db
    if problem == "unmixing":
        library = spectra.library(bench, source)
        truth = spectra.abundances(library.shape[1], size // 5)
        data = spectra.observe(library, truth, snr_db, rng)
        # The same posterior from one band for each material, which makes each step cheaper.
        bands, reduced = np.linalg.qr(library)
        y, operator = np.tensordot(bands.T, data.y, 1), js.operators.Matrix(reduced, truth.shape)
        return truth, js.likelihoods.Gaussian(y, operator, data.sigma)
    if problem == "tomography":
        truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
        lines = js.operators.radial_mask(truth.shape, round(_LINES_PER_PIXEL * size))
        operator = js.operators.FourierSampling(lines)
        real, imaginary = rng.normal(0, _TOMOGRAPHY_SIGMA, (2, size, size))
        y = operator(jnp.asarray(truth)) + real + 1j * imaginary
        return truth, js.likelihoods.Gaussian(y, operator, _TOMOGRAPHY_SIGMA)
    truth = bench.image(source, size)
    if problem == "tgv":
        return truth / 255, periodic_blur(truth / 255, js.psf.box(5), snr_db, rng)
    if problem == "deblurring":
        return truth, periodic_blur(truth, js.psf.box(5), snr_db, rng)
    y, sigma = add_noise(truth, snr_db, rng)
    mask = js.operators.Mask(rng.random(y.shape) < _OBSERVED_SHARE)
    return truth, js.likelihoods.Gaussian(y, mask, sigma)


def prior(problem: Problem, weights: list[Any]) -> js.priors.Prior:
    kinds = {"unmixing": spectra.prior, "tgv": js.priors.TotalGeneralisedVariation}
    return kinds.get(problem, js.priors.TotalVariation)(*weights)


def kernel(
    name: str,
    model: js.Model,
    rho2_over_sigma2: float,
    smoothing: js.samplers.MoreauYosida | None = None,
    stages: int = 15,
    fraction: float = 1.0,
) -> Kernel:
    """One of `SAMPLERS`. `skrock:10` has ten stages, and `fraction` shortens SK-ROCK's step."""
    kind, _, number = name.partition(":")
    if kind in ("sgs", "ls-myula", "ls-skrock"):
        rho2 = rho2_over_sigma2 / model.likelihood.curvature().largest
        model = js.Model(js.likelihoods.Split(model.likelihood, rho2), model.prior)
    if kind.endswith("skrock"):
        stages = int(number or stages)
        return Kernel(model, js.samplers.skrock(stages, smoothing, fraction=fraction), stages)
    make = js.samplers.split_gibbs if kind == "sgs" else js.samplers.myula
    return Kernel(model, make(smoothing), 1)
