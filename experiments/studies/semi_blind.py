"""`restore(y, psf="gaussian")`: the width found, and what not knowing it costs."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Parallel
from experiments.measures import add_noise, mean_by, mse_db, timed
from experiments.scenes import cropped_blur


class Settings(Parallel):
    images: list[str]
    # Scenes of flat areas and sharp edges. They are left out of the summary.
    drawings: list[str] = []  # noqa: RUF012
    widths: list[float]
    snr_db: float = 30
    size: int = 256


def _cases(settings: Settings, bench: Bench) -> Iterator[tuple]:
    rng = np.random.default_rng(settings.seed)
    groups = (itertools.product(settings.widths, n) for n in (settings.images, settings.drawings))
    for width, name in itertools.chain(*groups):
        psf = js.psf.gaussian(width)
        blurred, truth = cropped_blur(bench.image(name), psf, (settings.size,) * 2)
        yield name, width, truth, add_noise(blurred, settings.snr_db, rng)[0]


def _compared(_: int, name: str, width: float, truth: np.ndarray, y: np.ndarray) -> Iterator[Row]:
    blind, seconds = timed(lambda: js.restore(y, psf="gaussian"))
    error = mse_db(blind.image, truth)
    yield {
        "image": name,
        "width": width,
        "ratio": blind.parameters["width"] / width,
        "cost_db": error - mse_db(js.restore(y, psf=js.psf.gaussian(width)).image, truth),
        "gain_db": mse_db(y, truth) - error,
        "converged": blind.converged,
        "steps": int(blind.trace["step"][-1]),
        "seconds": seconds,
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    cases = bench.each(_compared, _cases(settings, bench), settings.workers)
    rows = [case for case in cases if case["image"] in settings.images]
    ratios, costs = (np.array([row[column] for row in rows]) for column in ("ratio", "cost_db"))
    with bench.figure("widths") as (ax,):
        ax.plot([row["width"] for row in rows], ratios, ".")
        ax.axhspan(0.85, 1.15, color="0.9")
        ax.set(xlabel="true width (pixels)", ylabel="estimate / true width")
    summary = {
        "cases": len(rows),
        "within_15_percent": int(np.sum(np.abs(ratios - 1) <= 0.15)),
        "ratio_10_50_90": np.percentile(ratios, [10, 50, 90]),
        "cost_db_10_50_90": np.percentile(costs, [10, 50, 90]),
    }
    return {
        "summary": summary
        | {
            c: mean_by(rows, c, "width")
            for c in ("ratio", "cost_db", "gain_db", "converged", "seconds")
        },
        "cases": cases,
    }
