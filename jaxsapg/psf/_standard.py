"""Common point spread functions, as NumPy arrays."""

from __future__ import annotations

import functools
import math

import numpy as np
from jaxtyping import Float

from jaxsapg._core.checks import check_count, check_finite, check_positive
from jaxsapg.psf._optics import airy

SIZED = ("gaussian", "box", "disk", "motion", "airy")
_SUBPIXELS = 8
_LARGEST_SIZE = 400


def gaussian(width: float, ndim: int = 2) -> Float[np.ndarray, "..."]:
    """A Gaussian blur.

    exp(−r² / 2·width²) at the pixel centres, out to 4 widths. `width` is in pixels.
    """
    check_positive("the Gaussian's width", width)
    reach = int(4 * width + 0.5)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return functools.reduce(np.multiply.outer, [profile / profile.sum()] * ndim)


def box(size: int, ndim: int = 2) -> Float[np.ndarray, "..."]:
    """A box blur: the mean over `size` pixels along each axis."""
    check_count("the box's size", size)
    return np.full([size] * ndim, float(size) ** -ndim)


def disk(radius: float, ndim: int = 2) -> Float[np.ndarray, "..."]:
    """Defocus: the share of each pixel that lies within `radius` pixels of the centre."""
    check_positive("the disk's radius", radius)
    size = 2 * math.ceil(radius - 0.5) + 1
    parts = _SUBPIXELS if size**ndim < 10**5 else 1
    place = (np.arange(size * parts) + 0.5) / parts - size / 2
    squared = functools.reduce(np.add.outer, [place**2] * ndim)
    inside = (squared <= max(radius**2, squared.min())).reshape([size, parts] * ndim)
    kernel = inside.sum(tuple(range(1, 2 * ndim, 2)))
    return kernel / kernel.sum()


def motion(length: float, angle: float = 0.0) -> Float[np.ndarray, "rows columns"]:
    """Motion blur: a streak of `length` pixels, `angle` degrees anticlockwise from horizontal."""
    check_positive("the streak's length", length)
    check_finite("the streak's angle", angle)
    count = 64 * math.ceil(length)
    travel = ((np.arange(count) + 0.5) / count - 0.5) * length
    direction = np.array([-math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    pixels = np.rint(direction[:, None] * travel).astype(int)
    reach = np.abs(pixels).max(1)
    kernel = np.zeros(2 * reach + 1)
    np.add.at(kernel, tuple(pixels + reach[:, None]), 1 / count)
    return kernel


def parse(text: str, ndim: int = 2) -> Float[np.ndarray, "..."]:
    """The PSF of a text: `gaussian:1.5`, `box:9`, `disk:3`, `motion:9,30` or `airy:2`."""
    kind, _, arguments = text.partition(":")
    try:
        numbers = [float(number) for number in arguments.split(",")]
    except ValueError:
        numbers = []
    if max(numbers[:1], default=0) > _LARGEST_SIZE ** (2 / max(ndim, 2)):
        raise ValueError(f"the PSF {text!r} is too large; its size is in pixels")
    match kind.strip().lower(), numbers:
        case "gaussian", [width]:
            return gaussian(width, ndim)
        case "box", [size] if size.is_integer():
            return box(int(size), ndim)
        case "disk", [radius]:
            return disk(radius, ndim)
        case "motion", [_] | [_, _] if ndim == 2:
            return motion(*numbers)
        case "airy", [radius] if ndim == 2 and radius <= _LARGEST_SIZE / 4:
            return airy(radius)
    raise ValueError(
        f"{text!r} names no PSF with {ndim} axes; write gaussian:WIDTH, box:SIZE, disk:RADIUS or, "
        "for 2 axes, motion:LENGTH,DEGREES or airy:RADIUS, in pixels, with a point for decimals"
    )
