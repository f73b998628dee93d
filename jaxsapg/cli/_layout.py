"""What each axis of a file is, and so which parts of it are restored one by one."""

import argparse
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsapg._core.lazy import loaded_centre
from jaxsapg.io import Image, Scale

_MOST_SIGNAL_CHANNELS = 16
# Channels whose fine detail differs by more than this factor cannot share a weight.
_UNLIKE = 4.0
_WORDS = {"T": "time", "C": "channel", "P": "position"}

Index = tuple[int | slice, ...]


class Hints(NamedTuple):
    """What the PSFs tell about the image."""

    have_depth: bool
    # From channel to channel.
    differ: bool
    are_optical: bool
    # Whether they are responses in time, so that any second axis numbers traces.
    are_decays: bool


@dataclasses.dataclass(frozen=True)
class Layout:
    """`image` has the axes and scales that the flags gave it. `looped` axes are taken apart."""

    image: Image
    looped: tuple[int, ...]

    @property
    def axes(self) -> str:
        """Of each part."""
        return "".join(a for axis, a in enumerate(self.image.axes) if axis not in self.looped)

    @property
    def space(self) -> str:
        return self.axes.replace("C", "").replace("T", "")

    @property
    def shape(self) -> tuple[int, ...]:
        """Along the spatial axes."""
        return tuple(self.image.values.shape[self.image.axes.index(a)] for a in self.space)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self.image.spacing_along(self.space)

    @property
    def channel_count(self) -> int:
        return dict(zip(self.image.axes, self.image.values.shape, strict=True)).get("C", 1)

    def parts(self) -> Iterator[tuple[str, Index, int]]:
        """Each one's label, its place in the image, and the number of its channel."""
        shape, axes, names = self.image.values.shape, self.image.axes, self.image.channels
        for place in np.ndindex(*(shape[axis] for axis in self.looped)):
            at = dict(zip(self.looped, place, strict=True))
            words = {a: f"{_WORDS[axes[a]]} {n}" for a, n in at.items() if shape[a] > 1}
            channel = at.get(axis := axes.find("C"), 0)
            if axis in words and len(names) == shape[axis] and names[channel]:
                words[axis] += f" ({names[channel]})"
            index = tuple(at.get(axis, slice(None)) for axis in range(len(shape)))
            yield ", ".join(words.values()), index, channel

    def matched(self, field: Image, stated: str, name: str) -> np.ndarray:
        """Another file's values over the whole image, whose own file `stated` these axes.

        Where both files name their axes, those are matched by name, and otherwise by their order.
        """
        whole, values = self.image.values.shape, _turned_like(self.image, field)
        long = [a for a, n in zip(field.axes, values.shape, strict=True) if n > 1]
        for axes in (stated, self.image.axes) * (
            field.has_named_axes and self.image.has_named_axes
        ):
            if all(axes.count(a) == long.count(a) == 1 for a in long) and "?" not in long:
                shape = tuple(n if a in long else 1 for a, n in zip(axes, whole, strict=True))
                turned = values.squeeze().transpose([long.index(a) for a in axes if a in long])
                if turned.shape == tuple(n for n in shape if n > 1):
                    return np.broadcast_to(turned.reshape(shape), whole)
        return self.spread(values, name)

    def spread(self, field: np.ndarray, name: str) -> np.ndarray:
        """Over the whole image, from an array that may lack the axes that are not spatial."""
        whole, axes = self.image.values.shape, self.image.axes
        for kept in (axes, self.space, self.space + "C", self.space + "TP", "YX"):
            shape = [n if a in kept else 1 for a, n in zip(axes, whole, strict=True)]
            # Files add axes of length 1 freely: MATLAB and text have no vectors.
            if [n for n in shape if n > 1] == [n for n in field.shape if n > 1]:
                return np.broadcast_to(field.reshape(shape), whole)
        raise ValueError(f"{name} has shape {field.shape} but the image has {whole}")


def _turned_like(image: Image, field: Image) -> np.ndarray:
    """Two NIfTI files of one body may store it along other directions."""
    if not ("nifti" in image.header and "nifti" in field.header and field.values.ndim >= 3):
        return field.values
    from nibabel import orientations

    headers = [each.header["nifti"] for each in (field, image)]
    if not all(each["sform_code"] or each["qform_code"] for each in headers):
        return field.values
    directions = (orientations.io_orientation(each.get_best_affine()) for each in headers)
    return orientations.apply_orientation(field.values, orientations.ornt_transform(*directions))


def lay_out(image: Image, options: argparse.Namespace, psfs: Hints) -> Layout:
    axes = _of_traces(image, options) if psfs.are_decays else None
    axes = axes or _named_axes(image, options, psfs.have_depth or len(options.spacing or ()) == 3)
    sizes = dict(zip(axes, image.values.shape, strict=True))
    has_colours = image.is_colour and axes.find("C") == image.axes.find("C")
    is_named = image.has_named_axes or bool(options.axes)
    image = dataclasses.replace(image, axes=axes, is_colour=has_colours, has_named_axes=is_named)
    is_together = bool(options.jointly)
    if is_together and psfs.differ:
        raise ValueError("channels that are restored jointly share one PSF; give only one")
    if options.jointly is None and not psfs.differ and sizes.get("C", 1) > 1:
        is_together = (has_colours or options.channel_axis is not None) and _are_alike(image)
        # Each trace gets its own parameters anyway, and side by side they take less time.
        is_together |= psfs.are_decays
    # Whoever names the axis of channels has said that all others are space, however thin.
    shortest = 2 if options.channel_axis is None else 1
    is_kept = {a: sizes[a] >= shortest if a in "ZYX" else a == "C" and is_together for a in axes}
    if options.time_axis is not None:
        is_kept["T"] = True
    if not any(is_kept[a] for a in axes if a in "ZYX"):
        raise ValueError(f"the image has shape {image.values.shape}: too few pixels to restore")
    layout = Layout(image, tuple(axis for axis, a in enumerate(axes) if not is_kept[a]))
    if not options.spacing:
        return layout
    stated = by_letter(options.spacing, layout.space, "µm" * psfs.are_optical, "--spacing")
    own, last = image.scales.get(layout.space[-1]), stated[layout.space[-1]]
    if own and not last.unit and not options.psf_spacing:
        # Bare numbers are only ratios, so the file still says how large a pixel is.
        stated = {a: Scale(own.step * s.step / last.step, own.unit) for a, s in stated.items()}
    return Layout(dataclasses.replace(image, scales=image.scales | stated), layout.looped)


def by_letter(lengths: tuple[Scale, ...], space: str, unit: str, flag: str) -> dict[str, Scale]:
    """From a flag's lengths in the order Z, Y, X, or from one for all, with a default unit."""
    letters = sorted(space, reverse=True)
    if len(lengths) not in (1, len(letters)):
        raise ValueError(f"{flag} needs one length for each of {', '.join(letters)}")
    each = lengths * (len(letters) // len(lengths))
    return {a: Scale(s.step, s.unit or unit) for a, s in zip(letters, each, strict=True)}


def _of_traces(image: Image, options: argparse.Namespace) -> str | None:
    """A table has one in each column, however many there are."""
    flag = 1 if options.channel_axis is None and image.format == "CSV" else options.channel_axis
    if options.axes or image.values.ndim != 2 or flag not in (-2, -1, 0, 1):
        return None
    return "XC" if flag % 2 else "CX"


def _with_time(axes: str, flag: int | None) -> str:
    if flag is None:
        return axes
    if not -len(axes) <= flag < len(axes) or axes[flag] == "C":
        raise ValueError(f"--time-axis {flag} must be one of the axes {axes}, and not the channels")
    if "T" in axes and axes[flag] != "T":
        raise ValueError(
            f"time is axis {axes.index('T')}, not {flag}; if that is wrong, pass --axes"
        )
    return "".join("T" if a == flag % len(axes) else letter for a, letter in enumerate(axes))


def _named_axes(image: Image, options: argparse.Namespace, is_volume: bool) -> str:
    shape, axes, flag = image.values.shape, image.axes, options.channel_axis
    if options.axes:
        is_valid = re.fullmatch("[TPCZYX]*", options.axes) and len(options.axes) == len(shape)
        if not is_valid or len(set(options.axes)) < len(shape):
            raise ValueError(f"--axes needs a different letter of TPCZYX for each axis of {shape}")
        return _with_time(options.axes, options.time_axis)
    if flag == "none":
        if len(shape) <= 3 and not set(axes) <= set("ZYX"):
            return _with_time("ZYX"[-len(shape) :], options.time_axis)
        axes = axes.replace("C", "?")
    # A grey picture among colour ones, or one with three equal channels, has no such axis.
    elif flag is not None and not (axes == "YX" and min(shape) > _MOST_SIGNAL_CHANNELS):
        if not -len(shape) <= flag < len(shape):
            raise ValueError(f"--channel-axis {flag} is no axis of the image, of shape {shape}")
        if axes[flag] != "C":
            axes = "".join("C" if a == flag % len(shape) else "?" for a in range(len(shape)))
    axes = _with_time(axes, options.time_axis)
    is_volume |= flag is not None
    if "?" not in axes:
        return axes
    free = [axis for axis, a in enumerate(axes) if a in "?ZYX" and (a != "?" or shape[axis] > 1)]
    if len(free) > 3 or (len(free) == 3 and not is_volume and min(shape[a] for a in free) > 1):
        raise ValueError(
            f"shape {shape} could be a volume or have channels, and the file does not say; pass "
            "--channel-axis N (such as 0 or -1), --channel-axis none, or --axes such as TYX"
        )
    letters = dict(zip(reversed(free), "XYZ", strict=False))
    return "".join(letters.get(axis, a.replace("?", "P")) for axis, a in enumerate(axes))


def _are_alike(image: Image) -> bool:
    values, axes = image.values.astype(np.float32), image.axes
    if image.opaque is not None:
        values = np.where(Layout(image, ()).spread(image.opaque, "the opacity"), values, np.nan)
    values = loaded_centre(values, tuple(i for i, a in enumerate(axes) if a != "C"), 2**22)
    longest = np.argmax([n * (a in "ZYX") for a, n in zip(axes, values.shape, strict=True)])
    details = np.moveaxis(np.abs(np.diff(values, 2, longest)), axes.index("C"), 0)
    levels = [np.mean(each, where=np.isfinite(each)) for each in details if np.any(each > 0)]
    return not levels or max(levels) <= _UNLIKE * min(levels)


def would_gain_from_time(layout: Layout) -> bool:
    """Whether frames that are restored apart differ less than pixels that are two apart do."""
    axes = layout.image.axes
    if axes.find("T") not in layout.looped or len(layout.space) > 2:
        return False
    if layout.image.opaque is not None and not layout.image.opaque.all():
        return False
    values = loaded_centre(layout.image.values, tuple(range(len(axes))), 2**20).astype(float)
    frames, pixels = (np.moveaxis(values, axes.index(a), 0) for a in ("T", layout.space[-1]))
    if min(len(frames), len(pixels) - 1) < 2:
        return False
    return bool(np.mean(abs(frames[1:] - frames[:-1])) < np.mean(abs(pixels[2:] - pixels[:-2])))
