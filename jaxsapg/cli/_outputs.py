"""The files that the command writes."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tifffile

from jaxsapg._core.pictures import plane, png, shades
from jaxsapg._storage.atomic import Writer, write_atomically
from jaxsapg._version import __version__
from jaxsapg.cli._inputs import Job
from jaxsapg.report import render
from jaxsapg.restoration import Restoration

FORMAT_VERSION = 1
_NAMES = ("restored.tif", "restored.png", "std.tif", "outliers.tif", "report.html", "result.json")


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


def _tiff(values: np.ndarray, channel_axis: int | None) -> Writer:
    is_rgb = channel_axis == values.ndim - 1 and values.ndim > 2 and values.shape[-1] == 3
    space = iter("ZYX"[3 - (values.ndim - (channel_axis is not None)) :])
    channel = "S" if is_rgb else "C"
    axes = "".join(channel if axis == channel_axis else next(space) for axis in range(values.ndim))
    options: Any = {"photometric": "rgb" if is_rgb else "minisblack", "metadata": {"axes": axes}}
    return lambda file: tifffile.imwrite(file, values.astype(np.float32), **options)


def _png_range(job: Job, picture: np.ndarray) -> tuple[float, float, type]:
    """The values shown as black and white: those of the input's own type where PNG has it."""
    if job.values.dtype in (np.uint8, np.uint16):
        return 0, np.iinfo(job.values.dtype).max, job.values.dtype.type
    return float(picture.min()), float(picture.max()), np.uint16


def _summary(job: Job, result: Restoration, black: float, white: float) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "input": job.name,
        "shape": job.values.shape,
        "theta": result.theta,
        "priors": result.priors,
        "sigma": result.sigma,
        "noise": result.noise and result.noise.summary(),
        "converged": result.converged,
        "parameters": result.parameters,
        "smoothing": result.smoothing,
        "misfit": result.misfit,
        "warnings": result.warnings,
        "png_range": [black, white],
        "settings": result.settings,
        "versions": {"jaxsapg": __version__, "jax": jax.__version__},
    }


def write_results(folder: Path, job: Job, result: Restoration) -> None:
    channel_axis = result.settings["channel_axis"]
    picture = np.atleast_2d(plane(result.image, channel_axis))
    black, white, depth = _png_range(job, picture)
    maps = {"restored": result.image, "std": result.std, "outliers": result.outliers}
    contents = {
        "restored.png": png(shades(picture, black, white, depth)),
        "report.html": render(result, job.name).encode("utf-8", "replace"),
        "result.json": json.dumps(_summary(job, result, black, white), indent=2).encode(),
    }
    writers = {
        f"{n}.tif": _tiff(field, channel_axis) for n, field in maps.items() if field is not None
    }
    writers |= {name: _bytes(data) for name, data in contents.items()}
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically({folder / name: writer for name, writer in writers.items()})
    for stale in set(_NAMES) - set(writers):
        (folder / stale).unlink(missing_ok=True)


def _bytes(data: bytes) -> Writer:
    return lambda file: file.write(data)
