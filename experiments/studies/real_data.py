"""`restore` with nothing tuned on real measurements, against total variation at its best weight.

The references are means of 50 to 500 shots, or for the phones an estimate from many. The true σ is
the spread about the reference. A shaken scene is aligned with its still shot to a quarter pixel,
and loses a border of 15 pixels. A scan's coil sensitivities and centre of rotation come from the
measurements that are used, and its seconds are those of a second call. The tooth keeps its rings,
since removing its detectors' offsets would count against predicting the other views.
"""

import functools
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from pydantic import Field

import jaxsapg as js
from experiments import scanners
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import Z_90, best_white_error, mean_by, mse_db, psnr, timed
from experiments.real_sets import Case, aligner, cases


class Settings(Schema):
    # Folders of the data; "simulated" needs none.
    sets: list[Literal["confocal", "widefield", "camera", "jpeg", "phone", "shake", "simulated"]]
    # The sets on which the coverage of 90 % intervals is measured too.
    uncertainty: list[str]
    prior: str = "tv"
    scans: list[Literal["head", "tooth"]] = Field(default_factory=list)
    # For a set, patterns of the images to take. Default: all.
    only: dict[str, list[str]] = Field(default_factory=dict)


def _cases(name: str, bench: Bench, settings: Settings) -> Iterable[Case]:
    if name != "simulated":
        return cases(name, bench, settings.only.get(name, ["*"]))
    scene = bench.image("skimage:cell", 64)
    return [Case("cell", 8.0 * np.random.default_rng(settings.seed).poisson(scene / 8), scene)]


def _scored(case: Case, prior: Any, uncertainty: bool) -> tuple[dict[str, Any], js.Restoration]:
    options: Any = {"psf": case.psf, "channel_axis": -1 if case.y.ndim == 3 else None}
    out = js.restore(case.y, prior=prior, uncertainty=uncertainty, **options)
    tv = out if prior == "tv" else js.restore(case.y, **options)
    align, reference = aligner(out.image, case)
    align_input, _ = aligner(case.y, case)
    align_tv = align if tv is out else aligner(tv.image, case)[0]
    best = best_white_error(case.y, tv, lambda image: mse_db(align_tv(image), reference), **options)
    row = {
        "input": psnr(mse_db(align_input(case.y), reference)),
        "restored": psnr(mse_db(align(out.image), reference)),
        "tv": psnr(mse_db(align_tv(tv.image), reference)),
        "best_weight": psnr(best),
        "noise": out.noise.kind,
        "priors": out.priors,
        "good_fit": out.misfit is None,
        "converged": out.converged,
        "warnings": [each.code for each in out.findings if each.severity != "note"],
    }
    if case.psf is None:
        row["sigma_ratio"] = out.sigma / float(np.std(case.y - reference))
    if out.std is not None:
        row["coverage"] = float(
            np.mean(np.abs(align(out.image) - reference) < Z_90 * align(out.std))
        )
    return row, out


def _scan(name: str, settings: Settings, bench: Bench) -> dict[str, Any]:
    posed, file = scanners.REAL_SCANS[name]
    y, operator, score = posed(bench.file(file), np.random.default_rng(settings.seed))
    row: dict[str, Any] = {"scan": name}
    for prior in dict.fromkeys(("tv", settings.prior)):
        restored = functools.partial(js.restore, y, operator=operator, prior=prior)
        restored()  # which compiles
        out, row[f"{prior}_seconds"] = timed(restored)
        row |= {prior: score(out.image), f"{prior}_warnings": [each.code for each in out.findings]}
    return row | {"plain_inverse": score(out.plain_inverse)}


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    scans = [bench.log(_scan(name, settings, bench)) for name in settings.scans]
    rows, examples = [], {}
    for name in settings.sets:
        for case in _cases(name, bench, settings):
            row, out = _scored(case, settings.prior, name in settings.uncertainty)
            rows.append(bench.log({"set": name, "image": case.name} | row))
            examples[name] = (case.y, out.image, case.reference)

    with bench.figure("examples", len(examples), 3) as axes:
        for row_of_axes, (name, images) in zip(axes.reshape(-1, 3), examples.items(), strict=True):
            for ax, title, image in zip(
                row_of_axes, (name, "restored", "reference"), images, strict=True
            ):
                show(ax, image[:256, :256].clip(0, 255) / 255, title, limits=(0, 1))
    covered = [row for row in rows if "coverage" in row]
    summary = {
        column: mean_by(rows, column, "set") for column in ("input", "restored", "best_weight")
    }
    summary["least_gain_db"] = min(row["restored"] - row["input"] for row in rows)
    summary["coverage"] = mean_by(covered, "coverage", "set")
    return {"summary": summary, "cases": rows, "scans": scans}
