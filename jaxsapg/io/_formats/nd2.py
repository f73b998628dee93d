"""Nikon's ND2, through nd2."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import lettered, library, stated_optics
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales

# In the settings of a point scanner, and of a bank of lasers.
_LINES_IN_USE = re.compile(r"\{Laser Wavelength\}: *([\d.]+)|ExW: *([\d.]+);.*\b(?:On|Active)\b")


def read(path: Path, _: str | None) -> Image:
    with library("nd2", "microscopy").ND2File(path) as file:
        check_size(file.shape)
        channels = getattr(file.metadata, "channels", None) or []
        stated = {}
        if channels:
            volume = channels[0].volume
            steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
            stated = {letter: (step, "µm") for letter, step, is_known in steps if is_known}
        if file.sizes.get("T", 1) > 1:
            stated["T"] = (_interval(file), "ms")
        texts = re.split(r"Plane #\d+:", getattr(file, "text_info", {}).get("description", ""))
        texts = texts[1:] if len(texts) == len(channels) + 1 else [" ".join(texts)] * len(channels)
        optics = tuple(
            stated_optics(
                aperture=each.microscope.objectiveNumericalAperture,
                index=each.microscope.immersionRefractiveIndex,
                # For a colour camera the library makes up both wavelengths.
                wavelength=not file.is_rgb and each.channel.emissionLambdaNm,
                excitation=not file.is_rgb and _excitation(each.channel, text),
            )
            for each, text in zip(channels, texts, strict=True)
        )
        return Image(
            np.array(file.asarray()),  # a copy, since it may be mapped from the file
            lettered(file.sizes),
            scales=stated_scales(**stated),
            channels=() if file.is_rgb else tuple(each.channel.name for each in channels),
            is_colour=file.is_rgb,
            optics=optics,
        )


def _interval(file: Any) -> float | None:
    """In ms, as recorded. The one that was asked for is 0 for "at once", and is often not kept."""
    starts: dict[int, float] = {}
    for event in file.events():
        if np.isfinite([event.get("T Index", np.nan), event.get("Time [s]", np.nan)]).all():
            starts.setdefault(event["T Index"], 1e3 * event["Time [s]"])
    if len(starts) > 1:
        return float(np.median(np.diff(list(starts.values())) / np.diff(list(starts))))
    return next((e.parameters.periodMs for e in file.experiment if e.type == "TimeLoop"), None)


def _excitation(channel: Any, settings: str) -> float | None:
    """The longest line in use that is shorter than the emission.

    The library takes the n-th of all lines for the n-th channel, and so 405 nm for any first one.
    """
    lines = [float("".join(found)) for found in _LINES_IN_USE.findall(settings)]
    if not lines:
        return channel.excitationLambdaNm
    if channel.emissionLambdaNm:
        lines = sorted(line for line in lines if line < channel.emissionLambdaNm)[-1:] or lines
    return lines[0] if len(set(lines)) == 1 else None
