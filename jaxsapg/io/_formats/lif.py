"""Leica's LIF, through liffile."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import choose_series, lettered, library, stated_optics
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales


def read(path: Path, name: str | None) -> Image:
    with library("liffile", "microscopy").LifFile(path) as file:
        series = file.images[choose_series([each.name for each in file.images], name)]
        check_size(series.shape)
        steps = {
            a: np.diff(places).mean()
            for a, places in series.coords.items()
            if a in "TZYX" and len(places) > 1
        }
        stated = {a: (step, "s") if a == "T" else (1e6 * step, "µm") for a, step in steps.items()}
        names, optics = _channels(series)
        return Image(
            series.asarray(),
            lettered(series.dims),
            scales=stated_scales(**stated),
            channels=names,
            is_colour="S" in series.dims,
            optics=optics,
        )


def _channels(series: Any) -> tuple[tuple[str, ...], tuple[dict[str, float], ...]]:
    """Each channel's wavelength is the middle of its detector's band."""
    kinds = ("ATLConfocalSettingDefinition", "ATLCameraSettingDefinition")
    setting = next((e for e in series.xml_element.iter() if e.tag in kinds), None)
    if setting is None:
        return (), ()
    count = next((series.sizes[axis] for axis in ("S", "C", "λ", "Λ") if axis in series.sizes), 1)
    active = {e.get("Channel") for e in setting.iter("Detector") if e.get("IsActive") == "1"}
    bands = [e for e in setting.iter("MultiBand") if e.get("Channel") in active]
    middles = [(float(e.get("LeftWorld")) + float(e.get("RightWorld"))) / 2 for e in bands]
    names = tuple(band.get("DyeName", "") for band in bands)
    if "λ" in series.sizes and "C" not in series.sizes:
        middles = list(1e9 * series.coords["λ"])
        names = tuple(f"{middle:.0f} nm" for middle in middles)
    # The pinhole is stated in the Airy units of one wavelength.
    keys = ("PinholeAiry", "EmissionWavelengthForPinholeAiryCalculation")
    opening = np.prod([float(setting.get(key, 0)) for key in keys])
    optics = tuple(
        stated_optics(
            aperture=setting.get("NumericalAperture"),
            index=setting.get("RefractionIndex"),
            wavelength=wavelength,
            pinhole=wavelength and opening / wavelength,
        )
        for wavelength in (middles if len(middles) == count else [0.0] * count)
    )
    return names if len(names) == count and any(names) else (), optics
