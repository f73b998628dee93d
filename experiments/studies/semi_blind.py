"""`restore(y, psf="gaussian")`: the width found, and what not knowing it costs."""

import itertools
import warnings
from typing import Any

import numpy as np

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import add_noise, mean_by, mse_db, timed
from experiments.scenes import cropped_blur


class Settings(Schema):
    images: list[str]
    widths: list[float]
    snr_db: float = 30
    size: int = 256


def _case(
    blurred: np.ndarray, truth: np.ndarray, width: float, snr_db: float, rng: np.random.Generator
) -> dict[str, Any]:
    y, _ = add_noise(blurred, snr_db, rng)
    with warnings.catch_warnings(action="ignore", category=js.RestorationWarning):
        blind, seconds = timed(lambda: js.restore(y, psf="gaussian"))
        known = js.restore(y, psf=js.psf.gaussian(width))
    error = mse_db(blind.image, truth)
    return {
        "ratio": blind.parameters["width"] / width,
        "cost_db": error - mse_db(known.image, truth),
        "gain_db": mse_db(y, truth) - error,
        "converged": blind.converged,
        "steps": int(blind.trace["step"][-1]),
        "seconds": seconds,
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rng, rows = np.random.default_rng(settings.seed), []
    for width, name in itertools.product(settings.widths, settings.images):
        blurred, truth = cropped_blur(
            bench.image(name), js.psf.gaussian(width), (settings.size,) * 2
        )
        rows.append(
            bench.log(
                {"image": name, "width": width} | _case(blurred, truth, width, settings.snr_db, rng)
            )
        )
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
        "cases": rows,
    }
