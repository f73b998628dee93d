"""From files and flags to the arguments of `restore`."""

import argparse
import dataclasses
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from jaxsapg import psf
from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.notices import held_warnings
from jaxsapg._storage.paths import split_name
from jaxsapg.cli import _psfs
from jaxsapg.cli._layout import Index, Layout, by_letter, lay_out, would_gain_from_time
from jaxsapg.io import Image, ReadWarning, Scale, read_image

_DEMO_PSF, _DEMO_SIGMA = "motion:13,30", 1.5
_COPIED = (
    *("theta", "noise", "gain", "offset", "background", "nonnegative", "boundary", "refine"),
    *("nan_is_missing", "trust_psf"),
)


class Part(NamedTuple):
    """What one call of `restore` works on, and its keyword arguments."""

    label: str
    place: Index
    arguments: dict[str, Any]
    psf_description: str = ""
    # In place of the file's.
    values: Any = None


@dataclasses.dataclass(frozen=True)
class Job:
    """One file. `notes` say what was done to it, and `warnings` what needs attention."""

    name: str
    layout: Layout
    parts: list[Part]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The words that would restore this file again.
    command: tuple[str, ...] = ()


def file_job(path: str, options: argparse.Namespace) -> Job:
    with held_warnings(ReadWarning) as doubts:
        image, given = read_image(path, lazy=None), _psfs.read_psfs(options.psf)
        mask: Any = None if options.mask is None else _grey(options.mask)
        sigma: Any = _sigma(options.sigma)
    hints = _psfs.hints(given, image, options.channel_axis)
    layout = lay_out(image, options, hints)
    blurs = _psfs.blurs(given, layout, options)
    notes = list(dict.fromkeys(note for blur in blurs for note in blur.notes))

    if mask is not None:
        mask = layout.matched(mask, image.axes, "the mask")
    marks = np.ones((), bool) if image.opaque is None else image.opaque
    if count := int((~marks).sum()):
        opaque = layout.spread(marks, "the opacity")
        mask = opaque if mask is None else np.where(opaque, mask, 0)
        notes.append(f"The file marks {count:,} pixel(s) as holding no data.")
    if sigma is None and image.sigma is not None and options.noise in ("auto", "gaussian"):
        sigma = dataclasses.replace(image, values=image.sigma)
        notes.append("The file's error extension was used as the noise level of each pixel.")
    if isinstance(sigma, Image):
        sigma = layout.matched(sigma, image.axes, "sigma")

    tile = _tile(options, layout)
    # An unknown PSF, and tiles, need frames that are apart.
    is_known = all(
        ":" in b.psf if isinstance(b.psf, str) else not isinstance(b.psf, psf.Blind) for b in blurs
    )
    if is_known and tile is None and would_gain_from_time(layout):
        notes.append(
            "The frames are much alike, and were restored one by one. With --time-axis "
            f"{layout.image.axes.index('T')} they are restored together, which removes more noise."
        )

    usual = "smooth" if hints.are_optical else "points" if hints.are_decays else "tv"
    shared = {name: getattr(options, name) for name in _COPIED} | {
        "prior": options.prior or usual,
        "time_axis": layout.axes.index("T") if "T" in layout.axes else None,
        "channel_axis": layout.axes.index("C") if "C" in layout.axes else None,
        "spacing": layout.spacing,
        "tile": tile,
        "gamma": _gamma(options, image, sigma),
    }

    def part(label: str, index: Index, channel: int) -> Part:
        fields: dict[str, Any] = {"mask": mask, "sigma": sigma}
        own = {name: v[index] if getattr(v, "ndim", 0) else v for name, v in fields.items()}
        blur = blurs[channel]
        # One plane that was never recorded must not cost the others their results.
        if 0 < count < marks.size and not opaque[index].any():
            nothing = np.zeros(image.values[index].shape, np.float32)
            return Part(label, index, shared | {"tile": None}, values=nothing)
        return Part(label, index, shared | own | {"psf": blur.psf}, blur.description)

    said = tuple(dict.fromkeys([*doubts, *(text for blur in blurs for text in blur.warnings)]))
    return Job(path, layout, [part(*each) for each in layout.parts()], tuple(notes), said)


def _gamma(options: argparse.Namespace, image: Image, sigma: Any) -> Any:
    """The file's own curve, unless a flag takes its values as they are."""
    stated = (sigma, options.theta, options.gain, options.offset, options.background)
    is_open = (
        options.gamma == "auto" and options.noise != "poisson" and all(v is None for v in stated)
    )
    return image.gamma if is_open and image.gamma else options.gamma


def _tile(options: argparse.Namespace, layout: Layout) -> Any:
    if isinstance(options.tile, tuple):
        sides = by_letter(tuple(map(Scale, options.tile)), layout.space, "", "--tile")
        return [int(sides[letter].step) for letter in layout.space]
    # Even if each part of a large file fits, their results together would not.
    is_large = options.scheduler or is_lazy(layout.image.values)
    return options.tile or ("auto" if is_large else None)


def _grey(path: str) -> Image:
    image = read_image(path, lazy=None)
    if image.is_colour:
        raise ValueError(f"the mask {path} is in colour; save it as a grey image")
    # Where a mask has no data itself, it vouches for nothing.
    values = image.values if image.opaque is None else np.where(image.opaque, image.values, 0)
    return dataclasses.replace(image, values=values)


def _sigma(text: str | None) -> Image | float | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        if not split_name(text)[0].exists():
            raise ValueError(
                f"--sigma takes a number such as 2.5 or a file, not {text!r}"
            ) from None
        image = read_image(text, lazy=None)
        return float(image.values.item()) if image.values.size == 1 else image


def demo_job() -> Job:
    """The bundled photograph as a shaken camera would see it: blurred, cropped, noisy, 8 bits."""
    with resources.as_file(resources.files("jaxsapg.cli") / "camera.png") as path:
        scene = read_image(path).values.astype(float)
    kernel = psf.parse(_DEMO_PSF)
    windows = np.lib.stride_tricks.sliding_window_view(scene, kernel.shape)
    blurred = np.einsum("ijkl,kl->ij", windows, kernel[::-1, ::-1])
    noisy = blurred + _DEMO_SIGMA * np.random.default_rng(0).standard_normal(blurred.shape)
    image = Image(np.clip(noisy.round(), 0, 255).astype(np.uint8), "YX")
    return Job("demo", Layout(image, ()), [Part("", (), {"psf": _DEMO_PSF, "prior": "auto"})])
