"""`restore` with all defaults on white noise and no blur, against the best θ."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import skimage

import jaxsapg as js
from experiments.bench import Bench, Row, centre
from experiments.config import Parallel
from experiments.measures import best_white_error, mean_by, mse_db


class Settings(Parallel):
    photographs: list[str]
    # Each is a period in pixels and an angle in degrees.
    stripes: list[list[float]]
    # Of the pictures in `_cartoons`, and of the signals in `_signals`.
    cartoons: list[str]
    signals: list[str]
    sigmas: list[float]
    size: int = 256


def _stripes(period: float, degrees: float, size: int) -> np.ndarray:
    rows, columns = np.indices((size, size))
    across = rows * np.cos(np.radians(degrees)) + columns * np.sin(np.radians(degrees))
    return 128 + 60 * np.sin(2 * np.pi * across / period)


def _cartoons(size: int) -> dict[str, np.ndarray]:
    def fitted(picture: np.ndarray) -> np.ndarray:
        return skimage.transform.resize(picture.astype(float), (size, size), order=0)

    shapes, _ = skimage.draw.random_shapes(
        (size, size), 12, 12, channel_axis=None, allow_overlap=True, rng=0
    )
    return {
        "phantom": 255 * fitted(skimage.data.shepp_logan_phantom()),
        "horse": 40 + 170 * fitted(skimage.data.horse()),
        "checkerboard": fitted(skimage.data.checkerboard()),
        "shapes": shapes.astype(float),
    }


def _signals() -> dict[str, np.ndarray]:
    time, rng = np.linspace(0, 1, 2048), np.random.default_rng(0)
    peaks = np.exp(-0.5 * ((time[:, None] - rng.random(12)) / rng.uniform(0.002, 0.02, 12)) ** 2)
    return {
        "five steps": np.repeat([40.0, 200, 90, 160, 20], 80),
        "blocks": np.repeat(rng.uniform(0, 255, 32), 64),
        "peaks": 20 + peaks @ rng.uniform(50, 200, 12),
        "chirp": 128 + 100 * np.sin(2 * np.pi * 20 * time**2),
        "scan line": skimage.data.camera()[200].astype(float),
    }


def _scenes(settings: Settings, bench: Bench) -> list[tuple[str, str, np.ndarray]]:
    size, cartoons, signals = settings.size, _cartoons(settings.size), _signals()
    return [
        *(("photographs", n, centre(bench.image(n), (size, size))) for n in settings.photographs),
        *(("stripes", f"{p:g} at {d:g}°", _stripes(p, d, size)) for p, d in settings.stripes),
        *(("cartoons", name, cartoons[name]) for name in settings.cartoons),
        *(("signals", name, signals[name]) for name in settings.signals),
    ]


def _cases(settings: Settings, bench: Bench) -> Iterator[tuple]:
    rng = np.random.default_rng(settings.seed)
    for (kind, name, truth), sigma in itertools.product(_scenes(settings, bench), settings.sigmas):
        labels = {"kind": kind, "scene": name, "sigma": sigma}
        yield labels, truth, truth + sigma * rng.standard_normal(truth.shape)


def _compared(_: int, labels: Row, truth: np.ndarray, y: np.ndarray) -> Iterator[Row]:
    out, error = js.restore(y), functools.partial(mse_db, truth=truth)
    yield labels | {
        "loss_db": error(out.image) - best_white_error(y, out, error),
        "gain_db": error(y) - error(out.image),
        "sigma_ratio": out.sigma / labels["sigma"],
        "noise": out.noise.kind,
        "warnings": len(out.warnings),
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    rows = bench.each(_compared, _cases(settings, bench), settings.workers)
    with bench.figure("losses") as (ax,):
        for kind in dict.fromkeys(row["kind"] for row in rows):
            points = [(row["gain_db"], row["loss_db"]) for row in rows if row["kind"] == kind]
            ax.plot(*zip(*points, strict=True), ".", label=kind)
        ax.set(xlabel="gain on the input (dB)", ylabel="MSE above the best θ's (dB)")
        ax.legend(fontsize="small")
    summary = {
        "cases": len(rows),
        "mean_loss_db": np.mean([row["loss_db"] for row in rows]),
        "worst": max(rows, key=lambda row: row["loss_db"]),
        "least_gain_db": min(row["gain_db"] for row in rows),
        "sigma_ratio_5_50_95": np.percentile([row["sigma_ratio"] for row in rows], [5, 50, 95]),
        "found_white": np.mean([row["noise"] == "white" for row in rows]),
        "with_warnings": sum(row["warnings"] > 0 for row in rows),
        **{f"loss_db_by_{key}": mean_by(rows, "loss_db", key) for key in ("kind", "sigma")},
    }
    return {"summary": summary, "cases": rows}
