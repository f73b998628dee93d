"""The files that the command writes."""

import dataclasses
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsapg._core.pictures import plane, shades, upright
from jaxsapg._storage.atomic import Writer, write_atomically
from jaxsapg._version import __version__
from jaxsapg.cli._inputs import Job
from jaxsapg.io import write_image
from jaxsapg.report import Source, render
from jaxsapg.restoration import Restoration

FORMAT_VERSION = 1
_OWN_SUFFIXES = {"FITS": ".fits", "NIfTI": ".nii", "MRC": ".mrc", "CSV": ".csv"}
_NAMES = (
    *("restored.tif", "restored.png", "std.tif", "outliers.tif"),
    *(f"restored{suffix}" for suffix in _OWN_SUFFIXES.values()),
    *("report.html", "result.json"),
)


def check_folder(folder: Path, inputs: list[Path], *, force: bool) -> None:
    """Fail now, not after the work is done, if the results could not or should not be written."""
    earlier = [folder / name for name in _NAMES if os.path.lexists(folder / name)]
    if clash := {path.resolve() for path in earlier} & {path.resolve() for path in inputs}:
        raise ValueError(f"the results would replace the input {clash.pop()}; choose another --out")
    if earlier and not force:
        raise ValueError(
            f"{earlier[0]} exists; pass --force to replace it, or choose another --out"
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        reason = "is not writable" if nearest.is_dir() else "is not a folder"
        raise ValueError(f"cannot write to {folder}: {nearest} {reason}; choose another --out")


def all_warnings(job: Job, results: list[Restoration]) -> list[str]:
    """Each once, with the parts that it is about unless that is all of them."""
    about: dict[str, list[str]] = {}
    for part, result in zip(job.parts, results, strict=True):
        for warning in result.warnings:
            about.setdefault(warning, []).append(part.label)
    return [*job.warnings] + [
        text if len(labels) == len(results) else f"{'; '.join(labels)}: {text}"
        for text, labels in about.items()
    ]


def write_results(folder: Path, job: Job, results: list[Restoration]) -> None:
    """The files appear together, once all are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", suffix=".part", dir=folder) as hidden:
        _write(drafts := Path(hidden), job, results)
        for name in _NAMES:
            if (drafts / name).exists():
                (drafts / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)


def _write(folder: Path, job: Job, results: list[Restoration]) -> None:
    image = job.layout.image
    thin = tuple(axis for axis in job.layout.looped if image.values.shape[axis] == 1)
    axes = "".join(letter for axis, letter in enumerate(image.axes) if axis not in thin)
    scales = {letter: scale for letter, scale in image.scales.items() if letter in axes}
    squeezed = dataclasses.replace(
        image, values=image.values.squeeze(thin), axes=axes, scales=scales
    )
    for name, field in (("restored", "image"), ("std", "std"), ("outliers", "outliers")):
        if getattr(results[0], field) is None:
            continue
        whole = np.empty(image.values.shape)
        for part, result in zip(job.parts, results, strict=True):
            whole[part.place] = getattr(result, field)
        if image.no_data is not None and image.opaque is not None:
            whole[~job.layout.spread(image.opaque, "the opacity")] = image.no_data
        write_image(folder / f"{name}.tif", whole.squeeze(thin), like=squeezed)
        if name == "restored" and image.format in _OWN_SUFFIXES:
            write_image(folder / f"{name}{_OWN_SUFFIXES[image.format]}", whole, like=image)
    summary = _summary(job, results) | {
        "png_range": _write_png(folder / "restored.png", job, results)
    }
    labelled = {part.label: result for part, result in zip(job.parts, results, strict=True)}
    page = render(labelled, job.name, source=_source(job))
    contents = {"report.html": page, "result.json": json.dumps(summary, indent=2)}
    write_atomically({folder / name: _text(text) for name, text in contents.items()})


def _text(text: str) -> Writer:
    return lambda file: file.write(text.encode("utf-8", "replace"))


def _write_png(path: Path, job: Job, results: list[Restoration]) -> tuple[float, float]:
    """Returns the values shown as black and white: those of the input's type where PNG has it."""
    layout, image = job.layout, job.layout.image
    shown, axes = [results[0].image, results[0].data], layout.axes
    if image.is_colour and "C" not in axes:
        first = [
            next(
                r
                for p, r in zip(job.parts, results, strict=True)
                if p.place[image.axes.index("C")] == c
            )
            for c in range(3)
        ]
        shown, axes = (
            [np.stack([getattr(r, f) for r in first], -1) for f in ("image", "data")],
            axes + "C",
        )
    picture, data = (np.atleast_2d(plane(*upright(field, axes))) for field in shown)
    if (depth := image.values.dtype.type) in (np.uint8, np.uint16):
        black, white = 0.0, float(np.iinfo(depth).max)
    else:
        seen = picture[np.isfinite(data)] if np.isfinite(data).any() else picture
        black, white, depth = float(seen.min()), float(seen.max()), np.uint16
    pixels = shades(picture, black, white, depth)
    write_image(path, pixels, like=dataclasses.replace(image, values=pixels))
    return black, white


def _source(job: Job) -> Source:
    layout, image = job.layout, job.layout.image
    across = image.scales.get(layout.space[-1])
    has_unit = across is not None and bool(across.unit) and layout.spacing is not None
    return Source(
        axes=layout.axes,
        spacing=layout.spacing if has_unit else None,
        unit=across.unit if across and has_unit else "",
        positions=image.positions,
        psfs={part.label: part.psf_description for part in job.parts if part.psf_description},
        notes=job.notes,
        warnings=job.warnings,
    )


def _figures(result: Restoration) -> dict[str, Any]:
    names = ("theta", "priors", "sigma", "converged", "parameters", "smoothing", "misfit")
    return {name: getattr(result, name) for name in (*names, "warnings", "settings")} | {
        "noise": result.noise and result.noise.summary()
    }


def _summary(job: Job, results: list[Restoration]) -> dict[str, Any]:
    """The verdicts are those of all parts, and the figures those of the first."""
    pairs = zip(job.parts, results, strict=True)
    return {
        "format_version": FORMAT_VERSION,
        "input": job.name,
        "shape": job.layout.image.values.shape,
        "axes": job.layout.image.axes,
        **_figures(results[0]),
        "converged": all(result.converged for result in results),
        "misfit": next((result.misfit for result in results if result.misfit), None),
        "warnings": all_warnings(job, results),
        "notes": job.notes,
        "parts": [{"label": part.label, **_figures(result)} for part, result in pairs],
        "versions": {"jaxsapg": __version__, "jax": jax.__version__},
    }
