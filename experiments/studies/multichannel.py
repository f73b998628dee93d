"""Multichannel deblurring with an exponential power prior: Marnissi et al. (2017), section 4.

The blur is a 5×5 box, and σ is 3. To use the paper's HYDICE cube, set `source` to its file, bands
first. Our gains are smaller than the paper's because the mean of 5,000 sweeps is still grainy: at
`size=64`, ten times the sweeps raise the gain in SNR from 2.9 to 4.7 dB. The paper does not say how
many it took.
"""

from typing import Any

import jax
import numpy as np
import skimage

import jaxsapg as js
from experiments.bench import Bench, centre, show
from experiments.config import Schema
from experiments.measures import mse_db
from experiments.mixing import quietly, seconds_per_step

S = js.samplers
_SHAPES, _SIGMA = (0.2, 0.4, 0.5, 1.0), 3.0
# Of the coefficients of each level of the synthetic image, and the correlation of adjacent bands.
_SPREADS, _NEIGHBOUR_CORRELATION = (25.0, 50.0, 100.0, 400.0), 0.8
_HYDICE_BANDS = [52, 67, 82, 97, 112, 127]


class Settings(Schema):
    # "synthetic" is drawn from the prior. Otherwise a colour image of scikit-image, or a file of
    # the data with the HYDICE cube, bands first.
    source: str
    size: int = 128
    bands: int = 6
    sweeps: int = 3000
    # For "random_walk", which needs more. Default: `sweeps`.
    random_walk_sweeps: int | None = None
    # "mala" or "random_walk", with the prefix "plain_" for no auxiliary variable.
    samplers: list[str]


def _from_prior(
    wavelet: js.operators.Wavelet, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients, the scale of each subband and the correlation; the bands have equal weights."""
    bands, labels = wavelet.shape[0], wavelet.subband_labels[0]
    levels = np.arange(labels.max() + 1) // 3
    shapes = np.array(_SHAPES)[levels]
    correlation = _NEIGHBOUR_CORRELATION ** np.abs(np.subtract.outer(*[np.arange(bands)] * 2))
    direction = rng.standard_normal(wavelet.shape)
    length = (2 * rng.gamma(bands / (2 * shapes[labels]))) ** (1 / (2 * shapes[labels]))
    unit = (
        np.tensordot(
            np.linalg.cholesky(correlation), direction / np.linalg.norm(direction, axis=0), 1
        )
        * length
        * bands
    )
    typical = bands**0.5 * (bands / shapes) ** (1 / (2 * shapes))
    scales = np.array(_SPREADS)[levels] / typical
    return unit * scales[labels], scales ** (-2 * shapes), correlation


def _scene(settings: Settings, bench: Bench) -> np.ndarray:
    if settings.source.startswith("skimage:"):
        cube = np.moveaxis(getattr(skimage.data, settings.source.removeprefix("skimage:"))(), -1, 0)
    else:
        cube = js.io.read_image(bench.file(settings.source)).values[np.array(_HYDICE_BANDS) - 1]
    cube = np.stack([centre(band, (settings.size,) * 2) for band in cube]).astype(float)
    return cube * 255 / cube.max()


def _settling_sweeps(scales: np.ndarray, target: np.ndarray) -> int | None:
    """The first sweep at which all scales are within 10 % of the true ones."""
    near = np.flatnonzero(np.abs(scales / target - 1).max(1) < 0.1)
    return int(near[0]) + 1 if near.size else None


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rng, key, drawn = (
        np.random.default_rng(settings.seed),
        jax.random.key(settings.seed),
        settings.source == "synthetic",
    )
    truth = (
        np.zeros((settings.bands, settings.size, settings.size))
        if drawn
        else _scene(settings, bench)
    )
    wavelet = js.operators.Wavelet(truth.shape, "sym3", 3, axes=(1, 2))
    if drawn:
        coefficients, scales, correlation = _from_prior(wavelet, rng)
        truth = np.asarray(wavelet.T(jax.numpy.asarray(coefficients)))
    blur = js.operators.Convolution(js.psf.box(5), truth.shape, axes=(1, 2))
    y = np.asarray(blur(jax.numpy.asarray(truth))) + _SIGMA * rng.standard_normal(truth.shape)
    weights = np.full(len(truth), 1 / len(truth)) if drawn else None
    prior = js.priors.ExponentialPower.from_data(y, blur, wavelet, _SIGMA, _SHAPES, weights=weights)
    model = js.Model(js.likelihoods.Gaussian(y, blur @ wavelet.T, _SIGMA), prior)
    start = _first_draw(key, blur, wavelet, y)

    rows, histories, images = [], {}, {}
    for name in settings.samplers:
        kernel: Any = S.vectorwise(name.removeprefix("plain_"))
        sampler = S.gibbs(
            kernel if name.startswith("plain_") else S.auxiliary("operator", inner=kernel)
        )
        sweeps = (settings.random_walk_sweeps if name == "random_walk" else None) or settings.sweeps
        options = {"position": start, "checkpoint": bench.checkpoint(name)}
        posterior = quietly(key, model, sampler, steps=sweeps // 2, burn_in=sweeps // 2, **options)
        seconds = seconds_per_step(model, sampler, 20)
        history = np.concatenate(
            [posterior.burn_in_traces["theta"][0], posterior.traces["theta"][0]]
        )
        histories[name], images[name] = (seconds, history), np.asarray(wavelet.T(posterior.mean))
        found, matrix = (
            np.asarray(posterior.traces[n][0]).mean(0) for n in ("theta", "correlation")
        )
        row = {
            "sampler": name,
            "seconds_per_sweep": seconds,
            "sweeps": sweeps,
            "scales": found,
            "scales_sd": history[len(history) // 2 :].std(0),
        }
        if drawn:
            row |= {
                "settling_sweeps": _settling_sweeps(history, scales),
                "worst_scale_error": float(np.abs(found / scales - 1).max()),
                "worst_correlation_error": float(np.abs(matrix - correlation).max()),
            }
        rows.append(
            bench.log(
                row | {"determinant": float(np.linalg.det(matrix))} | _quality(images[name], truth)
            )
        )

    with bench.figure("example", 1, 4) as axes:
        for ax, (title, cube) in zip(
            axes,
            {"truth": truth, "data": y, "posterior mean": images[settings.samplers[0]]}.items(),
            strict=False,
        ):
            show(ax, cube[0], title, limits=np.percentile(truth[0], [1, 99]))
        for name, (seconds, history) in histories.items():
            axes[3].plot(
                seconds * np.arange(len(history)),
                history[:, 0],
                "--" if name.startswith("plain_") else "-",
                label=name,
            )
        axes[3].set(xlabel="seconds", ylabel="scale of the first subband")
        axes[3].legend(fontsize="small")
    return {
        "summary": {
            "data": _quality(y, truth),
            "true_scales": scales if drawn else None,
            "true_determinant": np.linalg.det(correlation) if drawn else None,
            "samplers": rows,
        }
    }


def _first_draw(key: jax.Array, blur: Any, wavelet: Any, y: np.ndarray) -> jax.Array:
    """A draw under a Gaussian prior: a start as smooth as the data makes fine scales collapse."""
    smoothness = js.priors.Quadratic(
        None, js.operators.Gradient(y.shape, axes=(1, 2), periodic=True)
    )
    return wavelet(
        js.estimate(key, js.Model(js.likelihoods.Gaussian(y, blur, _SIGMA), smoothness)).position
    )


def _quality(image: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    ssim = skimage.metrics.structural_similarity(
        truth, image, data_range=np.ptp(truth), channel_axis=0
    )
    return {"snr_db": mse_db(0, truth) - mse_db(image, truth), "ssim": float(ssim)}
