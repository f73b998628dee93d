"""`restore(y, operator=A)` on simulated instruments: what `"auto"` gains, and its error bars.

Each picture is observed at 30 and 40 dB. CT has 30 views, and MRI eight coils and a quarter of the
lines.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

import jaxsapg as js
from experiments import scanners
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import Z_90, mean_by


class Settings(Schema):
    size: int
    instruments: list[Literal["ct", "mri", "super-resolution", "inpainting"]]
    images: list[str]
    snr_db: list[int]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    examples = {}

    def scored(index: int, kind: str, image: str, snr_db: int) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng([settings.seed, index])
        picture = bench.image(image, settings.size) / 255
        y, operator, sigma, truth = scanners.SCANS[kind](picture, snr_db, rng)
        tv = js.restore(y, operator=operator)
        auto = js.restore(y, operator=operator, prior="auto", uncertainty=True)
        examples[kind] = shown = {"plain": tv.plain_inverse, "tv": tv.image, "auto": auto.image}
        row = {name: -10 * np.log10(np.mean(abs(x - truth) ** 2)) for name, x in shown.items()}
        yield (
            {"instrument": kind, "image": image, "snr_db": snr_db}
            | row
            | {
                "gain_db": row["auto"] - row["tv"],
                "coverage": np.mean(abs(auto.image - truth) < Z_90 * auto.std),
                "sigma_ratio": tv.sigma / sigma,
                "warnings": [each.code for each in (*tv.findings, *auto.findings)],
            }
        )

    cases = itertools.product(settings.instruments, settings.images, settings.snr_db)
    rows = bench.each(scored, cases, 1)
    with bench.figure("examples", max(len(examples), 1), 3) as axes:
        for three, (kind, images) in zip(axes.reshape(-1, 3), examples.items(), strict=False):
            for ax, (name, image) in zip(three, images.items(), strict=True):
                show(ax, abs(image), f"{kind}: {name}", limits=(0, 1))
    summary = {name: mean_by(rows, name, "instrument") for name in ("gain_db", "coverage")}
    return {"summary": summary, "cases": rows}
