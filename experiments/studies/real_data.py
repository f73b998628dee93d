"""`restore` with nothing tuned on real measurements, against total variation at its best weight."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy import ndimage

import jaxsapg as js
from experiments import scanners
from experiments.bench import Bench, show
from experiments.config import Schema, UserError
from experiments.measures import Z_90, best_white_error, mean_by, mse_db, psnr, timed

_BORDER = 15


class Settings(Schema):
    # Folders of the data; "simulated" needs none.
    sets: list[Literal["confocal", "widefield", "camera", "jpeg", "phone", "shake", "simulated"]]
    # The sets on which the coverage of 90 % intervals is measured too.
    uncertainty: list[str]
    prior: str = "tv"
    scans: list[Literal["head", "tooth"]] = Field(default_factory=list)
    # For a set, patterns of the images to take. Default: all.
    only: dict[str, list[str]] = Field(default_factory=dict)


class _Case(NamedTuple):
    name: str
    y: np.ndarray
    reference: np.ndarray
    psf: np.ndarray | None = None


def _cases(name: str, bench: Bench, settings: Settings) -> Iterator[_Case]:
    if name == "simulated":
        scene = bench.image("skimage:cell", 64)
        yield _Case("cell", 8.0 * np.random.default_rng(settings.seed).poisson(scene / 8), scene)
        return
    patterns = settings.only.get(name, ["*"])
    files = sorted({f for p in patterns for f in (bench.data / name).glob(p)}) if bench.data else []
    images = [file for file in files if not file.stem.endswith(("-reference", "-psf"))]
    if not images:
        raise UserError(
            f"this study needs the folder {name} in the one given with --data (docs/results.md "
            "says where it is published); --quick runs without it"
        )

    def read(stem: str, suffix: str) -> np.ndarray:
        return js.io.read_image(bench.file(f"{name}/{stem}{suffix}")).values.astype(float)

    for file in images:
        scene, shake = file.stem.split("-") if name == "shake" else (file.stem, None)
        psf = None if shake is None else read(f"{shake}-psf", file.suffix)
        yield _Case(
            file.stem, read(file.stem, file.suffix), read(f"{scene}-reference", file.suffix), psf
        )


def _aligner(
    image: np.ndarray, case: _Case
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """What brings a result onto the reference, and the part of the reference that it then covers.

    A measured PSF has no known centre, so the shift that fits best is found, to a quarter pixel.
    """
    if case.psf is None:
        return lambda field: field, case.reference
    inside = np.s_[_BORDER:-_BORDER, _BORDER:-_BORDER]

    def shifted(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return ndimage.shift(field, shift, order=1)[inside]

    shift = np.zeros(2)
    for spacing, count in ((1.0, 11), (0.25, 7)):
        tried = shift + spacing * (np.array(list(np.ndindex(count, count))) - count // 2)
        shift = tried[np.argmin([mse_db(shifted(image, s), case.reference[inside]) for s in tried])]
    return lambda field: shifted(field, shift), case.reference[inside]


def _scored(case: _Case, prior: Any, uncertainty: bool) -> tuple[dict[str, Any], js.Restoration]:
    options: Any = {"psf": case.psf, "channel_axis": -1 if case.y.ndim == 3 else None}
    out = js.restore(case.y, prior=prior, uncertainty=uncertainty, **options)
    tv = out if prior == "tv" else js.restore(case.y, **options)
    align, reference = _aligner(out.image, case)
    align_input, _ = _aligner(case.y, case)
    align_tv = align if tv is out else _aligner(tv.image, case)[0]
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
