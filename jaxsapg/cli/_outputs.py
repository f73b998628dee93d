"""The files that the command writes."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsapg._core.arrays import widened
from jaxsapg._core.lazy import loaded_centre
from jaxsapg._core.pictures import plane, shades, upright
from jaxsapg._storage.atomic import Writer, write_atomically
from jaxsapg._version import __version__
from jaxsapg.cli._folder import FOUND_PSF, OWN_SUFFIXES
from jaxsapg.cli._inputs import Job, Part
from jaxsapg.io import Image, write_image
from jaxsapg.report import Source, render
from jaxsapg.restoration import Finding, Restoration

FORMAT_VERSION = 1
# Of the picture of a result that is on disk.
_MOST_PICTURED = 2**24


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


def write_results(folder: Path, job: Job, results: list[Restoration]) -> Job:
    """Returns the job with a warning for each file that could not keep the input's header."""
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
    spikes = ["sources", "nonzero"] * all(each.nonzero is not None for each in results)
    thin = [axis for axis in layout.looped if image.values.shape[axis] == 1]
    wholes = {"restored": restored, **{name: assembled(name) for name in further + spikes}}
    images = {f"{name}.tif": _first_along(thin, whole) for name, whole in wholes.items()}
    images |= _found_psfs(job, results)
    if image.format in OWN_SUFFIXES:
        images[f"restored{OWN_SUFFIXES[image.format]}"] = restored
    images |= {f"{name}.csv": wholes[name] for name in spikes if image.format == "CSV"}
    unshown = [axis for axis in layout.looped if not (image.is_colour and image.axes[axis] == "C")]
    unshown += [image.axes.index("T")] if "T" in layout.axes else []
    shown = (_first_along(unshown, whole) for whole in (restored, assembled("data")))
    images["restored.png"], png_range = _picture(image.values.dtype.type, *shown)
    losses = filter(None, [_write_image(folder / name, each) for name, each in images.items()])
    job = dataclasses.replace(job, warnings=(*job.warnings, *losses))

    labelled = {part.label: result for part, result in zip(job.parts, results, strict=True)}
    files = [*sorted(path.name for path in folder.iterdir()), "report.html"]
    summary = _summary(job, results) | {"png_range": png_range, "files": files}
    page = render(labelled, job.name, source=_source(job))
    contents = {"report.html": page, "result.json": json.dumps(summary, indent=2)}
    write_atomically({folder / name: _text(text) for name, text in contents.items()})
    return job


def _found_psfs(job: Job, results: list[Restoration]) -> dict[str, Image]:
    """Those of any shape that came from the data, on one window, in a form that `--psf` reads."""
    if not any(each.provenance.get("psf") in ("blind", "refined") for each in results):
        return {}
    layout, image = job.layout, job.layout.image
    kernels = [np.ones((1,) * len(layout.space)) if r.psf is None else r.psf for r in results]
    window = np.max([each.shape for each in kernels], 0)
    stack = [widened(each, window) for each in kernels]
    looped = [axis for axis in layout.looped if image.values.shape[axis] > 1]
    values = np.reshape(stack, (*(image.values.shape[axis] for axis in looped), *window))
    axes = "".join(image.axes[axis] for axis in looped) + layout.space
    scales = {letter: scale for letter, scale in image.scales.items() if letter in axes}
    return {FOUND_PSF: Image(values.astype(np.float32), axes, scales=scales)}


def _write_image(path: Path, image: Image) -> str | None:
    """A header that its library refuses must not cost the result. Returns what was lost."""
    try:
        write_image(path, image.values, like=image)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own
        if path.suffix not in (".tif", ".png"):
            return f"{path.name} could not be written ({error}). The result is in restored.tif."
        write_image(
            path, image.values, like=Image(image.values, image.axes, is_colour=image.is_colour)
        )
        return f"{path.name} was written without the input's metadata ({error})."
    return None


def _first_along(dropped: list[int], image: Image) -> Image:
    place = tuple(0 if axis in dropped else slice(None) for axis in range(len(image.axes)))
    axes = "".join(letter for axis, letter in enumerate(image.axes) if axis not in dropped)
    scales = {letter: scale for letter, scale in image.scales.items() if letter in axes}
    return dataclasses.replace(image, values=image.values[place], axes=axes, scales=scales)


def _text(text: str) -> Writer:
    return lambda file: file.write(text.encode("utf-8", "replace"))


def _picture(depth: type, restored: Image, data: Image) -> tuple[Image, tuple[float, float]]:
    """With the values shown as black and white: those of the input's type where PNG has it."""
    planes = (np.atleast_2d(plane(*upright(i.values, i.axes))) for i in (restored, data))
    picture, seen = (loaded_centre(each, (0, 1), _MOST_PICTURED) for each in planes)
    if depth in (np.uint8, np.uint16):
        black, white = 0.0, float(np.iinfo(depth).max)
    else:
        values = picture[np.isfinite(seen)] if np.isfinite(seen).any() else np.zeros(1)
        black, white, depth = float(values.min()), float(values.max()), np.uint16
    pixels = shades(picture, black, white, depth)
    return dataclasses.replace(restored, values=pixels, no_data=None), (black, white)


def _source(job: Job) -> Source:
    layout, image = job.layout, job.layout.image
    across = image.scales.get(layout.space[-1])
    has_unit = across is not None and bool(across.unit) and layout.spacing is not None
    sizes = dict(zip(layout.space, layout.spacing or (), strict=False))
    # The page steps through frames as through slices.
    spare = next((a for a in "YZX" if a not in layout.axes), "")
    return Source(
        axes=layout.axes.replace("T", spare),
        spacing=tuple(sizes.get(a, 1.0) for a in layout.axes if a != "C") if has_unit else None,
        unit=across.unit if across and has_unit else "",
        positions=image.positions,
        psfs={part.label: part.psf_description for part in job.parts if part.psf_description},
        notes=job.notes,
        warnings=job.warnings,
        position_name=image.position_name,
        channels={part.label: _channels(job, part) for part in job.parts},
        command=job.command,
    )


def _channels(job: Job, part: Part) -> tuple[str, ...]:
    image = job.layout.image
    own = part.place[image.axes.index("C")] if "C" in image.axes and part.place else slice(None)
    return image.channels[own if isinstance(own, slice) else slice(own, own + 1)]


def _findings(result: Restoration) -> list[dict[str, Any]]:
    return [dataclasses.asdict(each) | {"flag": each.flag} for each in result.findings]


def _figures(result: Restoration) -> dict[str, Any]:
    names = ("theta", "priors", "sigma", "converged", "parameters", "smoothing", "misfit")
    return {
        name: getattr(result, name) for name in (*names, "warnings", "settings", "provenance")
    } | {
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
            dataclasses.asdict(Finding("file", "warning", text)) | {"flag": None, "part": ""}
            for text in job.warnings
        ]
        + [
            each | {"part": part.label}
            for part, result in zip(job.parts, results, strict=True)
            for each in _findings(result)
        ],
        "notes": job.notes,
        "parts": [{"label": part.label, **_figures(result)} for part, result in pairs],
        "versions": {"jaxsapg": __version__, "jax": jax.__version__},
    }
