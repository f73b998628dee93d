"""`restore` with all defaults on photographs with real borders, against the best θ."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Parallel
from experiments.measures import add_noise, mean_by, mse_db, oracle
from experiments.scenes import cropped_blur


class Settings(Parallel):
    images: list[str]
    # Names for `psf.parse`, "shake" for a random curved streak, or "none".
    psfs: list[str]
    snr_db: list[float]
    # The crop for each PSF in turn.
    shapes: list[list[int]]
    refine: bool | None = None


def shake(rng: np.random.Generator) -> np.ndarray:
    """Camera shake: a path whose direction wanders, in an even-sized, lopsided kernel."""
    path = np.cumsum(np.exp(1j * np.cumsum(rng.normal(0, 0.12, 300)))) * 0.04
    path -= path.mean()
    edges = np.arange(-7.5, 7)
    kernel = np.histogram2d(path.real, path.imag, (edges, edges))[0]
    return kernel / kernel.sum()


def _cases(settings: Settings, bench: Bench) -> Iterator[tuple]:
    rng = np.random.default_rng(settings.seed)
    for name, (height, width) in zip(settings.psfs, itertools.cycle(settings.shapes)):
        psf = None if name == "none" else shake(rng) if name == "shake" else js.psf.parse(name)
        for image, snr in itertools.product(settings.images, settings.snr_db):
            blurred, truth = cropped_blur(bench.image(image), psf, (height, width))
            labels = {"image": image, "psf": name, "snr_db": snr}
            yield labels, psf, truth, *add_noise(blurred, snr, rng)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    def compared(
        _: int, labels: Row, psf: np.ndarray | None, truth: np.ndarray, y: np.ndarray, sigma: float
    ) -> Iterator[Row]:
        def error_at(theta: float) -> float:
            return mse_db(js.restore(y, psf=psf, sigma=sigma, theta=theta).image, truth)

        out = js.restore(y, psf=psf, refine=settings.refine)
        error, (best_theta, best) = mse_db(out.image, truth), oracle(error_at, out.theta)
        yield labels | {
            "loss_db": error - best,
            "gain_db": mse_db(y, truth) - error,
            "theta_ratio": out.theta / best_theta,
            "sigma_ratio": out.sigma / sigma,
            "converged": out.converged,
            "noise": out.noise.kind,
        }

    warnings.simplefilter("ignore", js.RestorationWarning)
    rows = bench.each(compared, _cases(settings, bench), settings.workers)
    losses = np.array([row["loss_db"] for row in rows])
    with bench.figure("losses", 1, 2) as (histogram, scatter):
        histogram.hist(losses, 30)
        histogram.set(xlabel="MSE above the best θ's (dB)", ylabel="cases")
        scatter.semilogx([row["theta_ratio"] for row in rows], losses, ".")
        scatter.xaxis.set_minor_formatter("")
        scatter.set(xlabel="θ / best θ", ylabel="MSE above the best θ's (dB)")
    summary = {
        "cases": len(rows),
        "mean_loss_db": losses.mean(),
        "worst": rows[int(losses.argmax())],
        "beyond_0.9_db": int(np.sum(losses > 0.9)),
        "sigma_ratio_5_50_95": np.percentile([row["sigma_ratio"] for row in rows], [5, 50, 95]),
        "found_white": np.mean([row["noise"] == "white" for row in rows]),
        "converged": np.mean([row["converged"] for row in rows]),
        **{
            f"loss_db_by_{key}": mean_by(rows, "loss_db", key) for key in ("psf", "snr_db", "image")
        },
    }
    return {"summary": summary, "cases": rows}
