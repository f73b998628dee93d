"""`restore(y, psf="blind")` against the true kernel, on simulated and real shakes and on none."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, Row, centre, show
from experiments.config import Parallel
from experiments.measures import mse_db, psnr, timed
from experiments.real_sets import Case, aligner, cases
from experiments.scenes import shake

_SIGMA = 2.55  # 1 % of white
_MOST_SHOWN = 4


class Settings(Parallel):
    prior: str = "tv"
    # Each of the images gets each kind of blur, with a size drawn from the range.
    images: list[str] = Field(default_factory=list)
    blurs: list[str] = Field(default_factory=list)
    ranges: dict[str, list[float]] = Field(default_factory=dict)
    size: int = 384
    # Photographs that get noise alone.
    sharp: list[str] = Field(default_factory=list)
    sharp_size: int = 256
    # Patterns of the real shakes to take. The first is timed too.
    shakes: list[str] = Field(default_factory=list)


def _simulated(settings: Settings, bench: Bench) -> Iterator[tuple[str, Case]]:
    rng = np.random.default_rng(settings.seed)
    for name, kind in itertools.product(settings.images, settings.blurs):
        size = rng.uniform(*settings.ranges[kind])
        psf = shake(rng, size) if kind == "shake" else js.psf.parse(f"{kind}:{size}")
        scene, shape = bench.image(name), (settings.size,) * 2
        y = centre(ndimage.convolve(scene, psf), shape)
        noisy = y + _SIGMA * rng.standard_normal(y.shape)
        yield kind, Case(f"{name}, {size:.1f}", noisy, centre(scene, shape), psf)
    for name in settings.sharp:
        scene = bench.image(name, settings.sharp_size)
        yield "sharp", Case(name, scene + _SIGMA * rng.standard_normal(scene.shape), scene)


def _score(image: np.ndarray, case: Case) -> float:
    align, reference = aligner(image, case)
    return psnr(mse_db(align(image), reference))


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    prior: Any = settings.prior
    shown: dict[int, tuple] = {}

    def scored(index: int, kind: str, case: Case) -> Iterator[Row]:
        out = js.restore(case.y, psf="blind", prior=prior)
        known = js.restore(case.y, psf=case.psf, prior=prior)
        if out.psf is not None and case.psf is not None:
            shown[index] = (case.y, out.image, np.sqrt(out.psf), np.sqrt(case.psf.clip(0)))
        yield {
            "kind": kind,
            "image": case.name,
            "input": _score(case.y, case),
            "blind": _score(out.image, case),
            "known": _score(known.image, case),
            "harm": out.provenance.get("psf_harm"),
            "findings": [each.code for each in out.findings],
        }

    real = (
        [("real", case) for case in cases("shake", bench, settings.shakes)]
        if settings.shakes
        else []
    )
    seconds = {}
    for call in ("first", "again") if real else ():
        seconds[call] = timed(lambda: js.restore(real[0][1].y, psf="blind", prior=prior))[1]
    rows = bench.each(scored, [*real, *_simulated(settings, bench)], settings.workers)

    examples = [shown[index] for index in sorted(shown)][:: len(shown) // _MOST_SHOWN + 1]
    titles = ("data", "restored", "root of the kernel found", "of the true one")
    with bench.figure("examples", max(len(examples), 1), 4) as axes:
        for ax, title, image in zip(axes, itertools.cycle(titles), itertools.chain(*examples)):
            show(ax, image, title, limits=(0, 255) if title in titles[:2] else (0, None))
    blurred = [row for row in rows if row["kind"] != "sharp"]
    summary = {
        "worst_loss_db": max(row["known"] - row["blind"] for row in blurred),
        "least_gain_db": min(row["blind"] - row["input"] for row in blurred),
    }
    return {"summary": summary, "cases": rows, "seconds": seconds}
