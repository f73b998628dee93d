"""`restore(y, psf="blind")` against the true kernel, on simulated and real shakes and on none.

The simulation takes the middle 384×384 pixels of each picture, with shakes of 9 to 35 pixels, disks
of radius 2.5 to 7 and Gaussians of width 1.3 to 3, under the default prior. Scores are taken after
the best shift. The large pictures that are timed have a shake of 45 pixels.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import skimage
from pydantic import BaseModel, Field
from scipy import ndimage, signal

import jaxsapg as js
from experiments.bench import Bench, Row, centre, show
from experiments.config import Parallel
from experiments.measures import in_own_process, mse_db, peak_gigabytes, psnr, timed
from experiments.real_sets import Case, aligner, cases
from experiments.scenes import shake

_SIGMA = 2.55  # 1 % of white
_MOST_SHOWN = 4


class Large(BaseModel, extra="forbid"):
    # Rows and columns, and 3 for colour.
    shape: list[int]
    options: dict[str, str] = Field(default_factory=dict)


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
    # Pictures that are timed, each in a process of its own.
    large: list[Large] = Field(default_factory=list)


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


def _patchwork(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Of colour photographs, each turned at random."""
    names, side = ("astronaut", "coffee", "immunohistochemistry", "rocket"), 400
    pictures = [getattr(skimage.data, name)()[:side, :side] for name in names]
    choices = rng.integers(4, size=(rows // side + 1, columns // side + 1, 2))
    strips = [np.hstack([np.rot90(pictures[n], turns) for n, turns in row]) for row in choices]
    return np.vstack(strips)[:rows, :columns]


def _large(case: Large, seed: int) -> Row:
    """A picture of 8 bits under a shake of 45 pixels. Its middle is scored."""
    rng = np.random.default_rng(seed)
    scene = _patchwork(rng, *case.shape[:2])[..., : math.prod(case.shape[2:])]
    psf, y = shake(rng, 45), np.empty_like(scene)
    for channel in range(scene.shape[-1]):
        padded = np.pad(scene[..., channel].astype(np.float32), len(psf) // 2, "symmetric")
        blurred = signal.oaconvolve(padded, psf.astype(np.float32), "valid")
        blurred += _SIGMA * rng.standard_normal(blurred.shape, np.float32)
        y[..., channel] = np.rint(blurred).clip(0, 255)
    options: Any = case.options | ({"channel_axis": -1} if case.shape[2:] else {})
    out, seconds = timed(lambda: js.restore(y.reshape(case.shape), psf="blind", **options))
    before, after, truth = (
        centre(each.reshape(scene.shape)[..., 0], (1000, 1000)).astype(float)
        for each in (y, out.image, scene)
    )
    scored = Case("large", before, truth, psf)
    return case.model_dump() | {
        "seconds": seconds,
        "peak_gb": peak_gigabytes(),
        "input": _score(before, scored),
        "blind": _score(after, scored),
        "findings": [each.code for each in out.findings],
    }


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

    large = [bench.log(in_own_process(_large, each, settings.seed)) for each in settings.large]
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
    return {"summary": summary, "cases": rows, "large": large, "seconds": seconds}
