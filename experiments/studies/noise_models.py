"""`restore` on blurred photographs with photon noise and with outliers."""

import itertools
import warnings
from typing import Any

import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import add_noise, mean_by, mse_db, oracle
from experiments.scenes import cropped_blur


class Settings(Schema):
    images: list[str]
    psf: str = "gaussian:1.5"
    size: int = 200
    peaks: list[float]
    outlier_rate: float = 0.05
    snr_db: float = 30
    lucy_iterations: int = 200


def _best_richardson_lucy(
    y: np.ndarray, psf: np.ndarray, truth: np.ndarray, iterations: int
) -> float:
    """The least error along the way. Mirrored borders spare it the dark rim of zero padding."""
    x, errors = np.full(y.shape, y.mean()), []
    for _ in range(iterations):
        x *= ndimage.correlate(y / np.maximum(ndimage.convolve(x, psf), 1e-12), psf)
        errors.append(mse_db(x, truth))
        if errors[-1] > min(errors) + 0.5:
            break
    return min(errors)


def _photons(
    y: np.ndarray, psf: np.ndarray, truth: np.ndarray, settings: Settings
) -> tuple[dict[str, Any], js.Restoration]:
    out = js.restore(y, psf=psf, noise="poisson")
    best_theta, best = oracle(
        lambda theta: mse_db(js.restore(y, psf=psf, noise="poisson", theta=theta).image, truth),
        out.theta,
    )
    error, lucy = (
        mse_db(out.image, truth),
        _best_richardson_lucy(y, psf, truth, settings.lucy_iterations),
    )
    return {
        "loss_db": error - best,
        "gain_on_lucy_db": lucy - error,
        "theta_ratio": out.theta / best_theta,
        "least": float(out.image.min()),
        "converged": out.converged,
    }, out


def _outliers(
    y: np.ndarray, hit: np.ndarray, psf: np.ndarray, truth: np.ndarray
) -> tuple[dict[str, Any], js.Restoration]:
    out = js.restore(y, psf=psf, noise="impulsive")
    error, flagged = mse_db(out.image, truth), np.asarray(out.outliers) > 0.5
    return {
        "gain_on_gaussian_db": mse_db(js.restore(y, psf=psf).image, truth) - error,
        "loss_to_known_mask_db": error - mse_db(js.restore(y, psf=psf, mask=~hit).image, truth),
        "precision": float(hit[flagged].mean()),
        "recall": float(flagged[hit].mean()),
        "converged": out.converged,
    }, out


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    rng, psf = np.random.default_rng(settings.seed), js.psf.parse(settings.psf)
    scenes = {
        name: cropped_blur(bench.image(name), psf, (settings.size,) * 2) for name in settings.images
    }
    photons, outliers, examples = [], [], {}
    for peak, (name, (blurred, truth)) in itertools.product(settings.peaks, scenes.items()):
        scale = peak / truth.max()
        row, out = _photons(
            rng.poisson(blurred * scale).astype(float), psf, truth * scale, settings
        )
        photons.append(bench.log({"image": name, "peak": peak} | row))
        examples.setdefault(f"peak {peak:g}", out)
    for name, (blurred, truth) in scenes.items():
        hit = rng.random(truth.shape) < settings.outlier_rate
        y = np.where(
            hit, rng.uniform(0, 255, truth.shape), add_noise(blurred, settings.snr_db, rng)[0]
        )
        row, out = _outliers(y, hit, psf, truth)
        outliers.append(bench.log({"image": name} | row))
        examples.setdefault("outliers", out)

    with bench.figure("examples", 2, len(examples)) as axes:
        for index, (title, out) in enumerate(examples.items()):
            show(axes[index], out.data, title, limits=(0, out.image.max()))
            show(axes[len(examples) + index], out.image, "restored", limits=(0, out.image.max()))
    poisson = {c: mean_by(photons, c, "peak") for c in ("loss_db", "gain_on_lucy_db", "converged")}
    extremes = {
        "worst_loss_db": max(row["loss_db"] for row in photons),
        "least_gain_on_lucy_db": min(row["gain_on_lucy_db"] for row in photons),
        "least_pixel": min(row["least"] for row in photons),
    }
    impulsive = {
        c: [f([row[c] for row in outliers]) for f in (min, np.mean, max)]
        for c in list(outliers[0])[1:]
    }
    return {
        "summary": {"poisson": poisson | extremes, "impulsive_min_mean_max": impulsive},
        "cases": photons + outliers,
    }
