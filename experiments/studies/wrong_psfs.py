"""How often `restore` names the fault of a PSF, and how often it blames a right one."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Parallel
from experiments.measures import add_noise, mean_by
from experiments.scenes import cropped_blur


class Settings(Parallel):
    images: list[str]
    psfs: list[str]
    factors: list[float]
    snr_db: float = 30
    size: int = 256


def _shake(rng: np.random.Generator) -> np.ndarray:
    """The track of a hand that drifts and slows down, centred in 17×17 pixels."""
    speeds = rng.standard_normal((200, 2)).cumsum(0) * np.linspace(1, 0.2, 200)[:, None]
    track = speeds.cumsum(0) - speeds.cumsum(0).mean(0)
    counts = np.histogram2d(*(8 * track / np.abs(track).max()).T, [np.arange(-8.5, 9)] * 2)[0]
    return counts / counts.sum()


def _cases(settings: Settings, bench: Bench) -> Iterator[tuple]:
    rng = np.random.default_rng(settings.seed)
    for text, name in itertools.product(settings.psfs, settings.images):
        psf = _shake(rng) if text == "shake" else js.psf.parse(text)
        blurred, _ = cropped_blur(bench.image(name), psf, (settings.size,) * 2)
        yield name, text, psf, *add_noise(blurred, settings.snr_db, rng)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    def judged(
        _: int, name: str, text: str, psf: np.ndarray, y: np.ndarray, sigma: float
    ) -> Iterator[Row]:
        variants = {"right": (psf, "is too wide|explained better")}
        variants |= {f"×{n}": (js.psf.resample(psf, n), "is too wide") for n in settings.factors}
        variants |= {"turned": (psf[::-1, ::-1], "PSF turned by 180°")} if text == "shake" else {}
        for fault, (given, words) in variants.items():
            # The comparison does not use the restoration, so the cheapest one will do.
            cheap: Any = {"sigma": sigma, "theta": 0.1 / sigma, "boundary": "periodic"}
            is_named = re.search(words, js.restore(y, psf=given, **cheap).misfit or "") is not None
            yield {"image": name, "psf": text, "fault": fault, "named": is_named}

    warnings.simplefilter("ignore", js.RestorationWarning)
    rows = bench.each(judged, _cases(settings, bench), settings.workers)
    named = mean_by(rows, "named", "fault")
    with bench.figure("named") as (ax,):
        ax.bar(list(named), list(named.values()))
        ax.set(xlabel="the PSF that was given", ylabel="share with a variant named", ylim=(0, 1))
    return {"summary": {"named": named}, "cases": rows}
