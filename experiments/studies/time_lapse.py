"""`restore(time_axis=0)` against frames one by one, and against the best pair of weights.

Frames have 64×64 pixels, and either the view pans or a disk crosses a still scene. The method was
developed on other pictures.
"""

import itertools
from typing import Any

import numpy as np
from pydantic import Field
from scipy import ndimage, optimize

import jaxsapg as js
from experiments.bench import Bench, Row, centre, show
from experiments.config import Schema
from experiments.measures import mse_db, psnr


class Settings(Schema):
    image: str = "skimage:coffee"
    size: int = 64
    frames: int = 12
    # In pixels a frame: of the whole view, and of a disk before a still background.
    pans: list[float] = Field(default_factory=lambda: [0, 0.2, 0.7, 2, 8])
    disks: list[float] = Field(default_factory=lambda: [2])
    # Of the noise, and the width of a Gaussian blur or 0.
    conditions: list[list[float]] = Field(default_factory=lambda: [[10, 0], [40, 0], [5, 1.2]])
    # The most solves in the search for the best weights.
    tries: int = 30


def _scene(picture: np.ndarray, kind: str, speed: float, settings: Settings) -> np.ndarray:
    shape, times = (settings.size,) * 2, np.arange(settings.frames) - settings.frames / 2
    if kind == "pan":
        moved = (ndimage.shift(picture, speed * t * np.array([0.6, 0.8])) for t in times)
        return np.stack([centre(each, shape) for each in moved])
    down, across = np.indices(shape) - settings.size / 2
    disks = (np.hypot(down, across - speed * t) < settings.size / 6 for t in times)
    return np.stack([np.where(disk, 230, centre(picture, shape)) for disk in disks])


def _best_pair(out: js.Restoration, x: np.ndarray, tries: int) -> float:
    """Of the result's own model, with the truth in hand."""
    model: Any = out.model
    space, time = model.prior.prior.parts.values()

    def error(logs: np.ndarray) -> float:
        parts = zip((space, time), np.exp(logs).astype(np.float32), strict=True)
        first, second = (js.priors.TotalVariation(k * p.theta, axes=p.axes) for p, k in parts)
        prior = type(model.prior)(first + second, model.prior.basis)
        # Fully averaged frames have settled long before the solver's test says so.
        options: Any = {"tolerance": 3e-3, "max_steps": 300, "confirm": False, "condition": False}
        found = js.solve_map(js.Model(model.likelihood, prior), **options)
        return mse_db(out.to_image(found.value), x)

    options = {
        "maxfev": tries,
        "initial_simplex": [[0, 0], [0.5, 0], [0, 1]],
        "fatol": 0.01,
        "xatol": 0.3,
    }
    return psnr(optimize.minimize(error, [0, 0], method="Nelder-Mead", options=options).fun)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rng, picture = np.random.default_rng(settings.seed), bench.image(settings.image)[::2, ::2]
    motions = [("pan", v) for v in settings.pans] + [("disk", v) for v in settings.disks]
    rows: list[Row] = []
    for (sigma, width), (kind, speed) in itertools.product(settings.conditions, motions):
        x, psf = _scene(picture, kind, speed, settings), js.psf.gaussian(width) if width else None
        y = x if psf is None else ndimage.convolve(x, psf[None])
        y = y + sigma * rng.standard_normal(x.shape)
        out = js.restore(y, psf=psf, time_axis=0)
        apart = np.stack([js.restore(frame, psf=psf).image for frame in y])
        row = {"sigma": sigma, "width": width, "kind": kind, "speed": speed} | {
            "apart": psnr(mse_db(apart, x)),
            "together": psnr(mse_db(out.image, x)),
            "best": _best_pair(out, x, settings.tries),
            "findings": [each.code for each in out.findings],
        }
        rows.append(bench.log(row))
        if len(rows) == len(motions):
            fields = {"data": y, "frame by frame": apart, "together": out.image, "truth": x}
            with bench.figure("example", 1, 4) as axes:
                for ax, (title, field) in zip(axes, fields.items(), strict=True):
                    show(ax, field[len(x) // 2], title, limits=(0, 255))
    summary = {
        "worst_loss_db": max(row["best"] - row["together"] for row in rows),
        "least_gain_db": min(row["together"] - row["apart"] for row in rows),
    }
    return {"summary": summary, "cases": rows}
