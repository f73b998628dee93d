"""What a TIFF file says beside its pixels, in the words of ImageJ, OME, GeoTIFF and EXIF."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxsapg.io._formats import pictures
from jaxsapg.io._formats.common import own_description, stated_optics, warn, with_own_description
from jaxsapg.io._formats.tone import profile_gamma
from jaxsapg.io._image import Image
from jaxsapg.io._units import Scale, stated_origin, stated_scales, symbol_of

_GEOTIFF_TAGS, _NO_DATA = (33550, 33922, 34264, 34735, 34736, 34737), 42113
# Make, model, time, artist and copyright; and the exposure, aperture, speed, time and focal length.
_CREDITS, _EXPOSURE = (271, 272, 306, 315, 33432), (33434, 33437, 34855, 36867, 37386)
_EXIF, _PROFILE = 34665, 34675
_CENTIMETRE = 3
_MICROMETRES = {2: 25_400.0, 3: 10_000.0}
# Coarser resolutions, such as 72 to the inch, describe a print and not the scene.
_COARSEST_MICROMETRES = 10.0
_PLACES = {"T": "DeltaT", "Z": "PositionZ", "Y": "PositionY", "X": "PositionX"}
_INDICES = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}


def described(image: Image, tiff: Any, series: Any) -> Image:
    page = series.keyframe
    tags = [page.tags[code] for code in (*_GEOTIFF_TAGS, *_CREDITS) if code in page.tags]
    header = {
        "tags": [(tag.code, tag.dtype, tag.count, tag.value) for tag in tags],
        "icc": page.tags.valueof(_PROFILE),
        "exif": _exif(tiff) if _EXIF in page.tags else None,
        "is_imagej": tiff.is_imagej,
    }
    scales, inch = {}, _MICROMETRES.get(page.resolutionunit, 0) / _MICROMETRES[2]
    if inch and min(page.resolution) > 1:
        header["dpi"] = tuple(count / inch for count in page.resolution)
        if (pixel := _MICROMETRES[2] / np.array(header["dpi"])).max() <= _COARSEST_MICROMETRES:
            scales = stated_scales(X=(pixel[0], "µm"), Y=(pixel[1], "µm"))
    no_data = float(page.tags[_NO_DATA].value.replace(",", ".")) if _NO_DATA in page.tags else None
    image = dataclasses.replace(
        image, scales=scales, no_data=no_data, gamma=profile_gamma(header.get("icc")), header=header
    )
    if tiff.is_shaped:
        image = with_own_description(image, tiff.shaped_metadata[0].get("jaxsapg"))
    if tiff.is_imagej:
        image = _with_imagej(image, tiff.imagej_metadata, page)
    # Micro-Manager writes both, and OME's is the more exact.
    if tiff.is_ome and series.kind in ("ome", "mmstack"):
        image = _with_ome(image, tiff, series)
    elif tiff.is_ome:
        warn(
            "Its OME description is damaged or in another file, so its axes and sizes are unknown."
        )
    if page.tags.valueof(pictures.ORIENTATION, 1) > 4:
        turned = {{"X": "Y", "Y": "X"}.get(a, a): scale for a, scale in image.scales.items()}
        image = dataclasses.replace(image, scales=turned, origin={})
    return image


def _exif(tiff: Any) -> bytes:
    from PIL import Image as Picture

    stored, kept = Picture.Exif(), Picture.Exif()
    with Path(tiff.filehandle.path).open("rb") as file:
        stored.load_from_fp(file)
        kept.update({code: stored[code] for code in _CREDITS if code in stored})
        kept[_EXIF] = stored.get_ifd(_EXIF)
    return kept.tobytes()


def _with_imagej(image: Image, stated: dict[str, Any], page: Any) -> Image:
    unit = symbol_of(str(stated.get("unit", "")))
    steps = {"T": (stated.get("finterval"), stated.get("tunit", "s"))}
    if "spacing" in stated or unit not in ("", "in"):
        units = {a: symbol_of(str(stated.get(f"{a.lower()}unit", unit))) for a in "XYZ"}
        for letter, count in zip("XY", page.resolution, strict=True):
            # The resolution is in ImageJ's unit, unless its own tag says centimetres.
            size = page.resolutionunit == _CENTIMETRE and Scale(1, "cm").to(units[letter])
            steps[letter] = (size or 1) / count, units[letter]
        steps["Z"] = stated.get("spacing", 1), units["Z"]  # ImageJ leaves out a step of 1
    scales = stated_scales(**steps)
    # Its origin is the pixel at which the coordinate is 0.
    shifts = {a: (-stated.get(f"{a.lower()}origin", 0) * s.step, s.unit) for a, s in scales.items()}
    values, channels = image.values, ()
    # A straight calibration, which is also how ImageJ stores signed 16 bits.
    if stated.get("cf") == 0:
        line = float(stated.get("c0", 0)), float(stated.get("c1", 1))
        values = (line[0] + line[1] * values).astype("i2" if line == (-32768, 1) else "f4")
    if "C" in image.axes and not image.is_colour:
        count, labels = values.shape[image.axes.index("C")], list(stated.get("Labels", ()))
        if labels and labels == labels[:count] * (len(labels) // count):
            channels = tuple(labels[:count])
    origin = stated_origin(scales, **shifts)
    return dataclasses.replace(
        image, values=values, scales=scales, origin=origin, channels=channels
    )


def _ome_element(root: Any, tiff: Any, series: Any) -> Any:
    """tifffile makes a series of each image, in order, unless all of its files are missing."""

    def is_at_hand(element: Any) -> bool:
        folder, files = Path(tiff.filehandle.dirname), element.findall(".//{*}TiffData/{*}UUID")
        if not files:
            return element.find(".//{*}TiffData") is not None
        return any(
            f.text == root.get("UUID") or (folder / f.get("FileName", "?")).exists() for f in files
        )

    elements = root.findall("{*}Image")
    at_hand = list(filter(is_at_hand, elements)) or elements
    return at_hand[tiff.series.index(series)] if at_hand else None


def _with_ome(image: Image, tiff: Any, series: Any) -> Image:
    root = ElementTree.fromstring(tiff.ome_metadata)
    if (element := _ome_element(root, tiff, series)) is None:
        return image
    pixels, channels = element.findall("{*}Pixels")[0], element.findall("{*}Pixels/{*}Channel")

    def scale(holder: Any, key: str, unit: str) -> tuple[Any, str]:
        return holder.get(key), holder.get(f"{key}Unit", unit)

    def nanometres(channel: Any, key: str) -> float | None:
        return stated_scales(X=scale(channel, key, "nm")).get("X", Scale(0)).to("nm")

    used: Any = next((each.attrib for each in element.findall("{*}ObjectiveSettings")), {})
    lenses = [each.attrib for each in root.findall("{*}Instrument/{*}Objective")]
    lenses = [lens for lens in lenses if lens.get("ID") == used.get("ID", lens.get("ID"))]
    lens = lenses[0] if len(lenses) == 1 else {}
    optics = tuple(
        stated_optics(
            aperture=lens.get("LensNA"),
            index=used.get("RefractiveIndex") or _INDICES.get(lens.get("Immersion", "")),
            wavelength=nanometres(channel, "EmissionWavelength"),
            excitation=nanometres(channel, "ExcitationWavelength"),
        )
        for channel in channels
    )
    lengths = {letter: scale(pixels, f"PhysicalSize{letter}", "µm") for letter in "ZYX"}
    names = tuple(channel.get("Name", "") for channel in channels)
    scales = image.scales if tiff.is_imagej else {}
    scales = scales | stated_scales(**lengths, T=scale(pixels, "TimeIncrement", "s"))
    plane: Any = next(pixels.iterfind("{*}Plane"), {})
    places = {a: scale(plane, key, "s" if a == "T" else "") for a, key in _PLACES.items()}
    return dataclasses.replace(
        image,
        scales=scales,
        origin=stated_origin(scales, **places),
        channels=names if any(names) and not image.is_colour else (),
        optics=optics if any(optics) else (),
    )


def options(image: Image) -> dict[str, Any]:
    """For `tifffile.imwrite`: ImageJ's dialect for its own files, and else OME's if it fits."""
    is_rgb = image.is_colour and image.axes.endswith("YXC")
    axes = (image.axes[:-1] + "S" if is_rgb else image.axes).replace("?", "Q").replace("P", "R")
    plain: dict[str, Any] = {}
    if len(axes) > 1:  # tifffile takes a signal only with no such statement
        plain["photometric"] = "rgb" if is_rgb else "minisblack"
    plain["extratags"] = list({tag[0]: (*tag, True) for tag in _carried_tags(image)}.values())
    if profile := pictures.colour_profile(image):
        plain["iccprofile"] = profile
    if dpi := image.header.get("dpi"):
        plain |= {"resolution": tuple(map(float, dpi)), "resolutionunit": "inch"}
    # Bands of a map are samples of one page, and not pages.
    if axes.endswith("YXC"):
        plain["planarconfig"] = "contig"
    is_map = axes == "CYX" and any(tag[0] in _GEOTIFF_TAGS for tag in plain["extratags"])
    if is_map:
        plain["planarconfig"] = "separate"
    elif image.header.get("is_imagej") and _suits_imagej(image, axes):
        return plain | _imagej_options(image, axes)
    elif _suits_ome(image, axes):
        return plain | {"ome": True, "metadata": _ome_metadata(image, axes)}
    return plain | {"metadata": {"axes": axes, "jaxsapg": own_description(image)}}


def _suits_imagej(image: Image, axes: str) -> bool:
    lengths = image.scales.keys() - {"T"}
    # It cannot leave one length unstated: that would be read as 1.
    is_placed = image.origin.keys() <= lengths and lengths in (set(), set(axes) & set("ZYX"))
    return bool(re.fullmatch("T?Z?C?YX", axes)) and image.values.dtype == np.float32 and is_placed


def _suits_ome(image: Image, axes: str) -> bool:
    has_units = all(s.to("s" if a == "T" else "µm") for a, s in image.scales.items())
    is_needed = bool(image.scales or image.channels) and image.origin.keys() <= image.scales.keys()
    return is_needed and has_units and bool(re.fullmatch("[TZC]*YXS?", axes))


def _carried_tags(image: Image) -> list[tuple[int, Any, Any, Any]]:
    tags = list(image.header.get("tags", ()))
    if image.no_data is not None:
        tags.append((_NO_DATA, "s", 0, f"{image.no_data:.17g}"))
    if exif := image.header.get("exif"):
        from PIL import Image as Picture

        (stored := Picture.Exif()).load(exif)
        found = dict(stored) | stored.get_ifd(_EXIF)
        # tifffile writes no EXIF directory, and TIFF/EP allows these tags in the first.
        for code in found.keys() & {*_CREDITS, *_EXPOSURE}:
            if isinstance(value := found[code], str):
                tags.append((code, "s", 0, value))
            elif isinstance(value, int):
                tags.append((code, "I", 1, value))
            elif hasattr(value, "denominator"):
                tags.append((code, "2I", 1, (abs(value.numerator), abs(value.denominator))))
    return [(c, kind, n, v.encode() if isinstance(v, str) else v) for c, kind, n, v in tags]


def _imagej_options(image: Image, axes: str) -> dict[str, Any]:
    scales, stated = image.scales, dict[str, Any](axes=axes)
    for letter, key in (("X", "unit"), ("Y", "yunit"), ("Z", "zunit"), ("T", "tunit")):
        if letter in scales and scales[letter].unit:
            unit = scales[letter].unit.replace("µm", "um").replace("Å", "angstrom")
            stated[key] = unit.encode("ascii", "replace").decode()
    stated |= {
        key: scales[a].step for a, key in (("Z", "spacing"), ("T", "finterval")) if a in scales
    }
    stated |= {f"{a.lower()}origin": -at / scales[a].step for a, at in image.origin.items()}
    if image.channels:
        planes = int(np.prod(image.values.shape[:-2]))
        stated["Labels"] = list(image.channels) * (planes // len(image.channels))
    found: dict[str, Any] = {"imagej": True, "metadata": stated}
    if {"X", "Y"} <= scales.keys():
        found |= {
            "resolution": (1 / scales["X"].step, 1 / scales["Y"].step),
            "resolutionunit": None,
        }
    return found


def _ome_metadata(image: Image, axes: str) -> dict[str, Any]:
    stated: dict[str, Any] = {"axes": axes}
    for letter, scale in image.scales.items():
        key, unit = ("TimeIncrement", "s") if letter == "T" else (f"PhysicalSize{letter}", "µm")
        if step := scale.to(unit):
            stated |= {key: step, f"{key}Unit": unit}
    if image.origin:
        count = math.prod(image.values.shape[: axes.index("Y")])
        indices = np.unravel_index(np.arange(count), image.values.shape[: axes.index("Y")] or 1)
        stated["Plane"] = planes = dict[str, list[Any]]()
        for letter, first in image.origin.items():
            unit, scale = "s" if letter == "T" else "µm", image.scales[letter]
            along = indices[axes.index(letter)] if letter in "TZ" else np.zeros(count)
            places = (first + scale.step * along) * (Scale(1, scale.unit).to(unit) or 1)
            planes |= {_PLACES[letter]: places.tolist(), f"{_PLACES[letter]}Unit": [unit] * count}
    if image.channels and not image.is_colour:
        stated["Channel"] = {"Name": list(image.channels)}
    return stated
