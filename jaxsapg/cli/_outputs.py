"""The files that the command writes."""

import dataclasses
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsapg._core.lazy import loaded_centre
from jaxsapg._core.pictures import plane, shades, upright
from jaxsapg._storage.atomic import Writer, write_atomically
from jaxsapg._version import __version__
from jaxsapg.cli._inputs import Job
from jaxsapg.io import Image, write_image
from jaxsapg.report import Source, render
from jaxsapg.restoration import Restoration

FORMAT_VERSION = 1
_OWN_SUFFIXES = {"FITS": ".fits", "NIfTI": ".nii", "MRC": ".mrc", "CSV": ".csv", "Zarr": ".zarr"}
# Of the picture of a result that is on disk.
_MOST_PICTURED = 2**24
_NAMES = (
    *("restored.tif", "restored.png", "std.tif", "outliers.tif"),
    *(f"restored{suffix}" for suffix in _OWN_SUFFIXES.values()),
    *("report.html", "result.json"),
)


def check_folder(folder: Path, inputs: list[Path], *, force: bool) -> None:
    """Fail now, not after the work is done, if the results could not or should not be written."""
    earlier = [folder / name for name in _NAMES if os.path.lexists(folder / name)]
    replaced = {path.resolve() for path in earlier}
    if clash := {p for p in map(Path.resolve, inputs) if replaced & {p, *p.parents}}:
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
    """The files appear together, once all are complete. Those of an earlier run go."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", suffix=".part", dir=folder) as hidden:
        _write(drafts := Path(hidden), job, results)
        earlier = _earlier_names(folder)
        for name in _NAMES:
            is_new = (drafts / name).exists()
            # A folder cannot be replaced in one step, so what was there leaves with the drafts.
            if (is_new or name in earlier) and os.path.lexists(folder / name):
                (folder / name).replace(drafts / f"earlier-{name}")
            if is_new:
                (drafts / name).replace(folder / name)


def _earlier_names(folder: Path) -> list[str]:
    """A `restored.fits` or the like may be the user's own, unless the summary lists it."""
    try:
        return list(json.loads((folder / "result.json").read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return ["std.tif", "outliers.tif"]


def _write(folder: Path, job: Job, results: list[Restoration]) -> None:
    layout, image = job.layout, job.layout.image

    def assembled(field: str) -> Image:
        parts = np.stack([getattr(result, field) for result in results])
        whole = parts.reshape(*(image.values.shape[a] for a in layout.looped), *parts.shape[1:])
        whole = np.moveaxis(whole, tuple(range(len(layout.looped))), layout.looped)
        if image.no_data is not None and image.opaque is not None and field != "data":
            whole = np.where(layout.spread(image.opaque, "the opacity"), whole, image.no_data)
        return dataclasses.replace(image, values=whole)

    restored = assembled("image")
    further = [name for name in ("std", "outliers") if getattr(results[0], name) is not None]
    thin = [axis for axis in layout.looped if image.values.shape[axis] == 1]
    for name, whole in {"restored": restored, **{n: assembled(n) for n in further}}.items():
        squeezed = _first_along(thin, whole)
        write_image(folder / f"{name}.tif", squeezed.values, like=squeezed)
    if image.format in _OWN_SUFFIXES:
        write_image(folder / f"restored{_OWN_SUFFIXES[image.format]}", restored.values, like=image)
    unshown = [axis for axis in layout.looped if not (image.is_colour and image.axes[axis] == "C")]
    shown = (_first_along(unshown, whole) for whole in (restored, assembled("data")))
    png_range = _write_png(folder / "restored.png", image.values.dtype.type, *shown)

    labelled = {part.label: result for part, result in zip(job.parts, results, strict=True)}
    files = [*sorted(path.name for path in folder.iterdir()), "report.html"]
    summary = _summary(job, results) | {"png_range": png_range, "files": files}
    page = render(labelled, job.name, source=_source(job))
    contents = {"report.html": page, "result.json": json.dumps(summary, indent=2)}
    write_atomically({folder / name: _text(text) for name, text in contents.items()})


def _first_along(dropped: list[int], image: Image) -> Image:
    place = tuple(0 if axis in dropped else slice(None) for axis in range(len(image.axes)))
    axes = "".join(letter for axis, letter in enumerate(image.axes) if axis not in dropped)
    scales = {letter: scale for letter, scale in image.scales.items() if letter in axes}
    return dataclasses.replace(image, values=image.values[place], axes=axes, scales=scales)


def _text(text: str) -> Writer:
    return lambda file: file.write(text.encode("utf-8", "replace"))


def _write_png(path: Path, depth: type, restored: Image, data: Image) -> tuple[float, float]:
    """Returns the values shown as black and white: those of the input's type where PNG has it."""
    planes = (np.atleast_2d(plane(*upright(i.values, i.axes))) for i in (restored, data))
    picture, seen = (loaded_centre(each, (0, 1), _MOST_PICTURED) for each in planes)
    if depth in (np.uint8, np.uint16):
        black, white = 0.0, float(np.iinfo(depth).max)
    else:
        values = picture[np.isfinite(seen)] if np.isfinite(seen).any() else np.zeros(1)
        black, white, depth = float(values.min()), float(values.max()), np.uint16
    pixels = shades(picture, black, white, depth)
    write_image(path, pixels, like=dataclasses.replace(restored, values=pixels))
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


def _findings(result: Restoration) -> list[dict[str, Any]]:
    return [dataclasses.asdict(each) | {"flag": each.flag} for each in result.findings]


def _figures(result: Restoration) -> dict[str, Any]:
    names = ("theta", "priors", "sigma", "converged", "parameters", "smoothing", "misfit")
    return {name: getattr(result, name) for name in (*names, "warnings", "settings")} | {
        "noise": result.noise and result.noise.summary(),
        "findings": _findings(result),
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
        "findings": [
            each | {"part": part.label}
            for part, result in zip(job.parts, results, strict=True)
            for each in _findings(result)
        ],
        "notes": job.notes,
        "parts": [{"label": part.label, **_figures(result)} for part, result in pairs],
        "versions": {"jaxsapg": __version__, "jax": jax.__version__},
    }
