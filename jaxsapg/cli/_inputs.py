"""From files and flags to the arguments of `restore`."""

import argparse
import dataclasses
from importlib import resources
from typing import Any

import numpy as np

from jaxsapg import psf
from jaxsapg._storage.paths import split_name
from jaxsapg.io import Image, read_image

_DEMO_PSF, _DEMO_SIGMA = "motion:13,30", 1.5
_MOST_SIGNAL_CHANNELS = 16


@dataclasses.dataclass(frozen=True)
class Job:
    """One image, and the keyword arguments with which `restore` is to be called on it."""

    name: str
    values: np.ndarray
    arguments: dict[str, Any]


def _channel_axis(image: Image, flag: int | str | None) -> int | None:
    if isinstance(flag, str):
        return None
    if flag is not None:
        # A grey picture among colour ones, or one with three equal channels, has no such axis.
        is_grey = image.axes == "YX" and min(image.values.shape) > _MOST_SIGNAL_CHANNELS
        return None if is_grey else flag
    others = [axis for axis, letter in enumerate(image.axes) if letter not in "XYZ"]
    long = [axis for axis in others if image.values.shape[axis] > 1]
    if len(long) > 1 or (long and image.axes[long[0]] != "C"):
        if sum(n > 1 for n in image.values.shape) > 2:
            raise ValueError(
                f"shape {image.values.shape} could be a volume or have channels, and the file "
                "does not say; pass --channel-axis N (such as 0 or -1), or --channel-axis none"
            )
        return None
    return long[0] if long else None


def _fitted(array: np.ndarray, ndim: int) -> np.ndarray:
    """Files add axes of length 1 freely: MATLAB and text have no vectors."""
    return array.squeeze() if array.ndim > ndim else array


def _grey(path: str, role: str) -> np.ndarray:
    image = read_image(path)
    if "C" in image.axes:
        raise ValueError(f"the {role} {path} is in colour; save it as a grey image")
    return image.values


def _psf(text: str | None, ndim: int) -> np.ndarray | str | None:
    if text is None:
        return None
    named = text.partition(":")[0].lower() in psf.NAMES
    if named and not split_name(text)[0].is_file():
        return text
    kernel = _fitted(_grey(text, "PSF"), ndim)
    return kernel[None] if (kernel.ndim, ndim) == (2, 3) else kernel


def _sigma(text: str | None) -> np.ndarray | float | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        if not split_name(text)[0].is_file():
            raise ValueError(
                f"--sigma takes a number such as 2.5 or a file, not {text!r}"
            ) from None
        return read_image(text).values


def file_job(path: str, options: argparse.Namespace) -> Job:
    image = read_image(path)
    values, channel_axis = image.values, _channel_axis(image, options.channel_axis)
    if channel_axis is None and values.squeeze().ndim in (1, 2) and options.channel_axis is None:
        values = values.squeeze()
    ndim = values.ndim - (channel_axis is not None)
    mask = None if options.mask is None else _fitted(_grey(options.mask, "mask"), ndim)
    if image.opaque is not None and (mask is None or mask.shape == image.opaque.shape):
        mask = image.opaque if mask is None else image.opaque & (mask != 0)
    stated = image.spacing if image.spacing and len(image.spacing) == ndim else None
    copied = (
        "theta",
        "noise",
        "gain",
        "offset",
        "background",
        "nonnegative",
        "boundary",
        "refine",
        "nan_is_missing",
    )
    arguments = {name: getattr(options, name) for name in copied} | {
        "prior": options.prior or "tv",
        "psf": _psf(options.psf, ndim),
        "mask": mask,
        "sigma": _sigma(options.sigma),
        "channel_axis": channel_axis,
        "spacing": options.spacing or stated,
    }
    return Job(path, values, arguments)


def demo_job() -> Job:
    """The bundled photograph as a shaken camera would see it: blurred, cropped, noisy, 8 bits."""
    with resources.as_file(resources.files("jaxsapg.cli") / "camera.png") as path:
        scene = read_image(path).values.astype(float)
    kernel = psf.parse(_DEMO_PSF)
    windows = np.lib.stride_tricks.sliding_window_view(scene, kernel.shape)
    blurred = np.einsum("ijkl,kl->ij", windows, kernel[::-1, ::-1])
    noisy = blurred + _DEMO_SIGMA * np.random.default_rng(0).standard_normal(blurred.shape)
    return Job(
        "demo", np.clip(noisy.round(), 0, 255).astype(np.uint8), {"psf": _DEMO_PSF, "prior": "auto"}
    )
