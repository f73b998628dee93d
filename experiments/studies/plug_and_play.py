"""A denoiser as the prior: the settings that `restore` chooses, against the best of a grid."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import skimage

import jaxsapg as js
from experiments import denoisers, scanners
from experiments.bench import Bench
from experiments.config import Schema

_DENOISERS = {
    "dncnn": lambda x, sigma: denoisers.dncnn(255 * np.asarray(x), 255 * sigma) / 255,
    "bm3d": lambda x, sigma: denoisers.bm3d(255 * np.asarray(x), 255 * sigma) / 255,
    "chambolle": lambda x, sigma: skimage.restoration.denoise_tv_chambolle(x, weight=sigma),
}


class Settings(Schema):
    size: int
    denoisers: list[Literal["dncnn", "bm3d", "chambolle"]]
    # The three lists run side by side.
    instruments: list[Literal["blur", "mri"]]
    images: list[str]
    snr_db: list[int]
    # The denoiser's σ times total variation's θ; and the strength over that product.
    levels: list[float]
    ratios: list[float]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)

    def scored(_: int, name: str, case: tuple[str, str, int]) -> Iterator[dict[str, Any]]:
        (kind, image, snr_db), denoise = case, _DENOISERS[name]
        picture, rng = bench.image(image, settings.size) / 255, np.random.default_rng(settings.seed)
        y, operator, _, truth = scanners.SCANS[kind](picture, snr_db, rng)

        def psnr(out: js.Restoration) -> float:
            return float(-10 * np.log10(np.mean(abs(out.image - truth) ** 2)))

        def at(level: float, ratio: float) -> float:
            method = js.restoration.PlugAndPlay(denoise, sigma=level / tv.theta)
            return psnr(js.restore(y, operator=operator, prior=method, theta=level * ratio))

        tv, out = (js.restore(y, operator=operator, prior=prior) for prior in ("tv", denoise))
        grid = [[at(level, ratio) for ratio in settings.ratios] for level in settings.levels]
        yield {
            "denoiser": name,
            "instrument": kind,
            "image": image,
            "snr_db": snr_db,
            "tv": psnr(tv),
            "chosen": psnr(out),
            "best": np.max(grid),
            "level": out.parameters["denoiser_sigma"] * tv.theta,
            "strength": out.theta,
            "grid": grid,
        }

    cases = list(zip(settings.instruments, settings.images, settings.snr_db, strict=True))
    rows = bench.each(scored, itertools.product(settings.denoisers, cases), 1)
    with bench.figure("grids", len(settings.denoisers), len(cases)) as axes:
        for ax, row in zip(axes, rows, strict=True):
            ax.semilogx(settings.levels, row["grid"], label=settings.ratios)
            ax.plot(row["level"], row["chosen"], "ko")
            ax.set(title=f"{row['denoiser']}, {row['instrument']}", xlabel="σθ", ylabel="PSNR (dB)")
            ax.set_ylim(row["tv"] - 1), ax.xaxis.set_minor_formatter(""), ax.legend()
    summary = {"greatest_loss_db": max(row["best"] - row["chosen"] for row in rows)}
    return {"summary": summary, "cases": rows}
