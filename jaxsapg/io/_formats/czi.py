"""Zeiss's CZI, through pylibCZIrw."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import choose_series, lettered, library, stated_optics
from jaxsapg.io._image import Image, stated_scales


def read(path: Path, name: str | None) -> Image:
    with library("pylibCZIrw.czi", "microscopy").open_czi(str(path)) as file:
        scenes = file.scenes_bounding_rectangle_no_pyramid
        number = choose_series([""] * (len(scenes) or 1), name)
        scene = list(scenes)[number] if scenes else None
        area = scenes.get(scene) or file.total_bounding_rectangle_no_pyramid
        ranges = file.total_bounding_box
        sizes = {a: n for a in "VHIRBTCZ" if (n := ranges.get(a, (0, 1))[1]) > 1}
        is_colour = file.pixel_types[0].startswith("Bgr")
        check_size((*sizes.values(), area.h, area.w, 3 if is_colour else 1))
        planes = [
            file.read(area, dict(zip(sizes, place, strict=True)), scene)[..., ::-1]
            for place in np.ndindex(*sizes.values())
        ]
        root = ElementTree.fromstring(file.raw_metadata or "<none/>")
    metres = {
        e.get("Id", ""): e.findtext("Value") for e in root.iterfind(".//Scaling/Items/Distance")
    }
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    lens = ".//Information/Instrument/Objectives/Objective/"
    optics = tuple(
        stated_optics(
            aperture=root.findtext(lens + "LensNA"),
            index=root.findtext(lens + "ImmersionRefractiveIndex")
            or root.findtext(".//ObjectiveSettings/RefractiveIndex"),
            wavelength=channel.findtext("EmissionWavelength"),
            excitation=channel.findtext("ExcitationWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
        )
        for channel in channels
    )
    return Image(
        np.reshape(planes, (*sizes.values(), area.h, area.w) + (3,) * is_colour),
        lettered([*sizes, *"YX", *"S" * is_colour]),
        scales=stated_scales(**{a: (1e6 * float(m or 0), "µm") for a, m in metres.items()}),
        channels=() if is_colour else tuple(channel.get("Name", "") for channel in channels),
        is_colour=is_colour,
        optics=optics if any(optics) else (),
    )
