"""From the flag --psf to a kernel for each channel, on the image's pixels."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from jaxsapg import psf
from jaxsapg._storage.paths import split_name
from jaxsapg.cli._layout import Hints, Layout, by_letter
from jaxsapg.io import Image, Scale, read_image
from jaxsapg.psf import Blind

_MICROSCOPES = {
    "widefield": (psf.widefield, ("aperture", "index", "wavelength")),
    "confocal": (psf.confocal, ("aperture", "index", "wavelength", "excitation", "pinhole")),
}
_NEEDED = {"aperture": "1.4", "index": "1.515", "wavelength": "520"}
_SAME_SIZE, _LARGEST_RATIO = 0.02, 30.0
_NO_UNIT = (
    "The file gives no unit for the size of its pixels, so they were taken to be in µm. If they "
    "are not, pass --spacing."
)
_UNKNOWN_PIXELS = (
    "The PSF states the size of its pixels and the image does not, so they were taken to be equal. "
    "If they are not, pass --spacing with a unit, as in 0.1um."
)


@dataclasses.dataclass(frozen=True)
class Blur:
    """The argument of `restore`, how the report names it, and what was done to get it."""

    psf: np.ndarray | str | Blind | None = None
    description: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_psfs(texts: list[str]) -> list[str | Image]:
    """The texts that name no file, as they are."""

    def is_named(text: str) -> bool:
        is_known = kind_of(text) in (*psf.NAMES, *_MICROSCOPES)
        return is_known and not split_name(text)[0].is_file()

    found: list[str | Image] = [text if is_named(text) else read_image(text) for text in texts]
    for text, each in zip(texts, found, strict=True):
        if isinstance(each, Image) and (gaps := np.argwhere(~np.isfinite(each.values))).size:
            raise ValueError(
                f"the PSF {text} has no finite number at index {tuple(gaps[0].tolist())}; fill it "
                "in, for instance with 0"
            )
    return found


def hints(given: list[str | Image], image: Image, channel_axis: Any) -> Hints:
    files, are_optical = [g for g in given if isinstance(g, Image)], any(map(_microscope, given))

    def has_channels(file: Image) -> bool:
        is_like_image = file.values.squeeze().ndim == image.values.ndim > 2
        return "C" in file.axes or (is_like_image and isinstance(channel_axis, int))

    differ = len(given) > 1 or any(map(has_channels, files))
    differ |= are_optical and any(each != image.optics[0] for each in image.optics)
    are_decays = any(kind_of(each) == "decay" for each in given)
    return Hints(any("Z" in file.axes for file in files), differ, are_optical, are_decays)


def kind_of(given: str | Image) -> str | None:
    """The first word of a text."""
    return given.partition(":")[0].strip().lower() if isinstance(given, str) else None


def blurs(given: list[str | Image], layout: Layout, options: argparse.Namespace) -> list[Blur]:
    """One for each channel."""
    count = layout.channel_count
    if len(given) == 1 and isinstance(given[0], Image):
        given = list(_by_channel(given[0], layout))
    if len(given) not in (0, 1, count):
        raise ValueError(
            f"there are {len(given)} PSFs for {count} channel(s); give one, or one for each"
        )
    if options.psf_spacing and not any(isinstance(each, Image) for each in given):
        raise ValueError("--psf-spacing is the pixel size of a PSF file; leave it out")
    if options.refine_psf and not given:
        raise ValueError("--refine-psf needs a --psf to start from; with none, pass --psf blind")

    def blur(channel: int) -> Blur:
        each = given[channel % len(given)]
        if isinstance(each, Image):
            return _measured(each, layout, options)
        return _optical(each, layout, channel) if _microscope(each) else Blur(each)

    found = [blur(channel) for channel in range(count)] if given else [Blur()] * count
    return list(map(_to_refine, found)) if options.refine_psf else found


def _to_refine(blur: Blur) -> Blur:
    start: Any = blur.psf
    return dataclasses.replace(blur, psf=Blind(start=start))


def _microscope(given: str | Image) -> str | None:
    return kind if (kind := kind_of(given)) in _MICROSCOPES else None


def _by_channel(file: Image, layout: Layout) -> list[Image]:
    axis, shape = file.axes.find("C"), file.values.shape
    if axis < 0 and "?" in file.axes and file.values.squeeze().ndim == len(layout.space) + 1:
        own = layout.image.axes.find("C") if len(shape) == len(layout.image.axes) else 0
        axis = own if shape[own] == layout.channel_count else -1
    if axis < 0:
        return [file]
    if file.is_colour and layout.channel_count != 3:
        raise ValueError("the PSF is in colour but the image is not; save it as a grey image")
    axes = file.axes[:axis] + file.axes[axis + 1 :]
    planes = np.moveaxis(file.values, axis, 0)
    return [dataclasses.replace(file, values=plane, axes=axes) for plane in planes]


def _arranged(kernel: np.ndarray, axes: str, space: str) -> np.ndarray:
    """In the image's order: through the centre along axes that it lacks, and thin along others."""
    sides = zip(axes, kernel.shape, strict=True)
    kernel = kernel[tuple(slice(None) if a in space else n // 2 for a, n in sides)]
    axes = "".join(a for a in axes if a in space)
    missing = "".join(a for a in space if a not in axes)
    kernel = kernel.reshape((1,) * len(missing) + kernel.shape)
    return kernel.transpose([(missing + axes).index(a) for a in space])


def _in_order_of(layout: Layout, file: Image) -> np.ndarray:
    kernel, space = file.values.astype(float), layout.space
    long = "".join(a for a, n in zip(file.axes, kernel.shape, strict=True) if n > 1)
    # A plain array follows the image's order.
    is_named = file.has_named_axes and layout.image.has_named_axes
    if (is_named or file.scales) and set(long) <= set(space):
        return _arranged(kernel.squeeze(), long, space)
    if kernel.ndim > len(space) >= len(long):
        return _arranged(kernel.squeeze(), space[len(space) - len(long) :], space)
    if (kernel.ndim, len(space)) == (2, 3):
        return _arranged(kernel, space.replace("Z", ""), space)
    return kernel


def _measured(file: Image, layout: Layout, options: argparse.Namespace) -> Blur:
    space, notes = layout.space, []
    kernel = _in_order_of(layout, file)
    if kernel.ndim != len(space):
        return Blur(kernel)  # `restore` says what is wrong

    own, scales = layout.image.scales, file.scales
    if options.psf_spacing:
        if not own.keys() >= set(space):
            raise ValueError("--psf-spacing needs the image's pixel size too; pass --spacing")
        letters = "".join(a for a, n in zip(space, kernel.shape, strict=True) if n > 1)
        is_full = len(options.psf_spacing) == len(space)
        unit = own[space[-1]].unit
        scales = by_letter(
            options.psf_spacing, space if is_full else letters, unit, "--psf-spacing"
        )
    ratios = np.array([_ratio(scales.get(a), own.get(a), bool(options.psf_spacing)) for a in space])
    ratios[(np.abs(ratios - 1) < _SAME_SIZE) | (np.array(kernel.shape) == 1)] = 1
    if any(s.unit for s in scales.values()) and not any(s.unit for s in own.values()):
        notes += [_UNKNOWN_PIXELS] * (not options.psf_spacing)
    if np.any(ratios != 1):
        sizes = ", ".join(f"{ratio:.3g}" for ratio in ratios)
        if max(ratios.max(), 1 / ratios.min()) > _LARGEST_RATIO:
            raise ValueError(
                f"the PSF's pixels are stated to be ({sizes}) times the size of the image's, which "
                "is not credible; state the right sizes with --psf-spacing and --spacing"
            )
        # On the original pixels the noise is still independent.
        if not options.trust_psf and (bead := psf.clean(kernel)):
            kernel = bead.kernel
            notes.append(f"The PSF was cleaned: {bead}.")
        kernel = psf.resample(kernel, ratios)
        notes.append(f"The PSF was resampled, since its pixels are ({sizes}) times the image's.")
    return Blur(kernel, notes=tuple(notes))


def _ratio(theirs: Scale | None, ours: Scale | None, is_stated: bool) -> float:
    if theirs is None or ours is None or not (is_stated or (theirs.unit and ours.unit)):
        return 1.0
    step = _in_microns(theirs).to(_in_microns(ours).unit)
    if step is None and is_stated:
        raise ValueError(f"--psf-spacing is in {theirs.unit}, and the image's in {ours.unit}")
    return 1.0 if step is None else step / ours.step


def _in_microns(scale: Scale) -> Scale:
    """Unless it has a unit."""
    return Scale(scale.step, scale.unit or "µm")


def _optical(text: str, layout: Layout, channel: int) -> Blur:
    kind, image, space = _microscope(text) or "", layout.image, layout.space
    model, names = _MICROSCOPES[kind]
    stated = image.optics[channel % len(image.optics)] if image.optics else {}
    figures = {name: stated[name] for name in names if name in stated}
    for pair in filter(str.strip, text.partition(":")[2].split(",")):
        name, _, number = (word.strip().lower() for word in pair.partition("="))
        try:
            figures[names[names.index(name)]] = float(number.removesuffix("nm"))
        except ValueError:
            raise ValueError(
                f"{pair!r} in --psf is not NAME=NUMBER; {kind} takes {', '.join(names)}"
            ) from None
    if missing := [f"{name}={like}" for name, like in _NEEDED.items() if name not in figures]:
        raise ValueError(
            f"the file does not state all of its optics; add them, as in --psf {kind}:"
            f"{','.join(missing)}, with wavelengths in nm"
        )
    axes = "ZYX" if "Z" in space else "YX"
    steps = {a: _in_microns(image.scales[a]).to("nm") or 0 for a in space if a in image.scales}
    bare = [a for a in steps if not image.scales[a].unit]
    # Steps with no unit, of which one is 1, are only ratios.
    are_ratios = any(image.scales[a].step == 1 for a in bare)
    if len(space) < 2 or len(steps) < len(space) or 0 in steps.values() or are_ratios:
        raise ValueError(
            f"a {kind} PSF needs a picture or stack, and the size of its pixels; pass --spacing "
            "Z,Y,X in µm"
        )
    across = steps.get("X") or steps["Y"]
    sides = dict(zip(space, layout.shape, strict=True))
    kernel = model(
        [steps.get(a, across) for a in axes],
        shape=[2 * sides.get(a, 1) - 1 for a in axes],
        **figures,
    )
    units = {"wavelength": " nm", "excitation": " nm", "pinhole": " Airy units"}
    listed = ", ".join(
        f"{name} {figures[name]:.4g}{units.get(name, '')}" for name in names if name in figures
    )
    description = f"computed for a {kind} microscope ({listed})"
    notes = (f"The PSF was {description}.",)
    return Blur(_arranged(kernel, axes, space), description, notes, (_NO_UNIT,) * bool(bare))
