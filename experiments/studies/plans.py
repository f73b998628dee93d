"""`restoration.plan` under `vmap`, beside calling `restore` on each image."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Schema
from experiments.measures import mse_db, psnr, timed


class Settings(Schema):
    # The images are crops of these, at random places.
    photographs: list[str]
    size: int
    # The range of the noise's standard deviation.
    sigma: list[float]
    # For each prior, the number of images.
    counts: dict[str, int]


def _images(settings: Settings, bench: Bench, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng, side = np.random.default_rng(settings.seed), settings.size
    pictures, crops = [bench.image(name) for name in settings.photographs], []
    for index in range(count):
        picture = pictures[index % len(pictures)]
        top, left = rng.integers(np.subtract(picture.shape, side))
        crops.append(picture[top : top + side, left : left + side])
    truths, sigmas = np.stack(crops), rng.uniform(*settings.sigma, (count, 1, 1))
    return truths, truths + sigmas * rng.standard_normal(truths.shape)


def _compared(settings: Settings, bench: Bench, prior: str) -> tuple[Row, np.ndarray]:
    truths, ys = _images(settings, bench, settings.counts[prior])
    keys = jax.random.split(jax.random.key(settings.seed), len(ys))
    run = functools.partial(jax.vmap(js.restoration.plan(ys[0], prior=prior).run), keys, ys)
    (_, first), (batch, seconds) = timed(run), timed(run)
    js.restore(ys[0], prior=prior)  # to compile
    each, each_seconds = timed(lambda: [js.restore(y, prior=prior) for y in ys])
    scores = np.array(
        [
            [psnr(mse_db(image, truth)) for image in (mapped, alone.image)]
            for mapped, alone, truth in zip(np.asarray(batch.image), each, truths, strict=True)
        ]
    )
    gains = scores[:, 0] - scores[:, 1]
    row = {
        "images": len(ys),
        "converged": float(np.mean(batch.converged)),
        "restore_converged": float(np.mean([alone.converged for alone in each])),
        "gain_db": {"mean": gains.mean(), "error": gains.std() / np.sqrt(len(gains))},
        "seconds": seconds,
        "first_seconds": first,
        "restore_seconds": each_seconds,
    }
    return bench.log(row), scores


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    summary = {}
    with bench.figure("agreement", 1, len(settings.counts)) as axes:
        for ax, prior in zip(axes, settings.counts, strict=True):
            summary[prior], scores = _compared(settings, bench, prior)
            ax.plot(scores[:, 1], scores[:, 0] - scores[:, 1], ".", markersize=3)
            ax.set(title=prior, xlabel="PSNR of restore (dB)", ylabel="gain of the plan (dB)")
    return {"summary": summary}
