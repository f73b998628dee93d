"""Zeiss's CZI, through pylibCZIrw."""

import itertools
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import choose_series, lettered, library, stated_optics
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales


def read(path: Path, name: str | None) -> Image:
    with library("pylibCZIrw.czi", "microscopy").open_czi(str(path)) as file:
        scenes = file.scenes_bounding_rectangle_no_pyramid
        number = choose_series([""] * (len(scenes) or 1), name)
        scene = list(scenes)[number] if scenes else None
        area = scenes.get(scene) or file.total_bounding_rectangle_no_pyramid
        numbers = _plane_numbers(file)
        sizes = {a: len(each) for a, each in numbers.items() if len(each) > 1}
        is_colour = file.get_channel_pixel_type(numbers["C"][0]).startswith("Bgr")
        check_size(shape := (*sizes.values(), area.h, area.w) + (3,) * is_colour)
        places = (
            dict(zip(numbers, at, strict=True)) for at in itertools.product(*numbers.values())
        )
        planes, covered = zip(*(_plane(file, area, at, scene) for at in places), strict=True)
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
        np.reshape(planes, shape),
        lettered([*sizes, *"YX", *"S" * is_colour]),
        opaque=np.reshape(covered, shape),
        scales=stated_scales(**{a: (1e6 * float(m or 0), "µm") for a, m in metres.items()}),
        channels=() if is_colour else tuple(channel.get("Name", "") for channel in channels),
        is_colour=is_colour,
        optics=optics if any(optics) else (),
    )


def _plane_numbers(file: Any) -> dict[str, range]:
    """They need not start from 0, though the library's bounding box says so."""
    places: list[dict[str, int]] = []

    def note(_: int, block: Any) -> bool:
        places.append(block.coordinate.to_dict())
        return True

    file.enumerate_subblocks(note)
    seen = {a: [place.get(a, 0) for place in places] for a in "VHIRBTCZ"}
    return {a: range(min(numbers), max(numbers) + 1) for a, numbers in seen.items()}


def _plane(file: Any, area: Any, place: dict[str, int], scene: Any) -> tuple[Any, Any]:
    """Its values, and where a tile covers it: there they do not depend on the background."""
    values = file.read(area, place, scene)
    on_white = values if values.all() else file.read(area, place, scene, background_pixel=(1, 1, 1))
    return values[..., ::-1], (values == on_white) | (values != 0)
