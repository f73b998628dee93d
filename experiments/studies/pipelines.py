"""`restore` on pictures that went through random chains of the steps of real pipelines.

The pictures are 128×128 crops of eight photographs, in 8 bits. `restore` is given only the PSF.
"""

import warnings
from typing import Any

import numpy as np
import skimage

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import mse_db
from experiments.pipelines import drawn


class Settings(Schema):
    # Of scikit-image's, in turn.
    photographs: list[str]
    pictures: int
    size: int = 128
    prior: str = "tv"


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    photographs = [getattr(skimage.data, name)() for name in settings.photographs]
    rows, worst = [], None
    for number in range(settings.pictures):
        rng = np.random.default_rng([settings.seed, number])
        y, truth, psf, steps = drawn(photographs[number % len(photographs)], settings.size, rng)
        options: Any = {"prior": settings.prior, "channel_axis": -1 if y.ndim == 3 else None}
        out = js.restore(y, psf=psf, **options)
        gain = mse_db(y, truth) - mse_db(out.image.clip(0, 255), truth)
        codes = [each.code for each in out.findings if each.severity != "note"]
        rows.append(bench.log({"steps": steps, "gain_db": gain, "warnings": codes}))
        if worst is None or gain < worst[0]:
            worst = gain, (y, out.image, truth)

    assert worst is not None
    with bench.figure("worst", 1, 3) as axes:
        for ax, title, image in zip(
            axes.flat, ("input", "restored", "truth"), worst[1], strict=True
        ):
            show(ax, image.clip(0, 255) / 255, title, limits=(0, 1))
    gains = np.array([row["gain_db"] for row in rows])
    has_warned = np.array([bool(row["warnings"]) for row in rows])
    summary = {
        "mean_gain_db": gains.mean(),
        "harmed": np.mean(gains < 0),
        "harmed_in_silence": np.mean((gains < 0) & ~has_warned),
        "good_with_a_warning": np.mean(has_warned[gains >= 0]),
    }
    return {"summary": summary, "cases": rows}
