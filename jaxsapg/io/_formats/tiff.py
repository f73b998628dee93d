"""TIFF, through tifffile, and through Pillow for colour spaces other than RGB."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._core.lazy import is_lazy
from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats import pictures, raw, tiff_metadata
from jaxsapg.io._formats.blocks import Decoded, Mapped, on_demand, store
from jaxsapg.io._formats.common import choose_series, lettered, library
from jaxsapg.io._image import Image

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _MASK, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 4, 5, 6, 8
_PREMULTIPLIED, _JPEG = 1, 7


def read(path: Path, name: str | None) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        if tiff.pages and tiff.pages.first.is_dng:
            return dataclasses.replace(raw.read(path, name), format="RAW")
        group = _chosen_group(tiff, name)
        series, page = group[0], group[0].keyframe
        check_size((len(group), *series.shape, 3 if page.photometric == _PALETTE else 1))
        if _needs_pillow(page):
            values, named = _converted(path, group)
        else:
            values = np.stack([s.asarray() for s in group]) if group[1:] else series.asarray()
            named = "I" * bool(group[1:]) + series.axes
            if {"Y", "X"} <= set(named):
                orientation = page.tags.valueof(pictures.ORIENTATION, 1)
                values = pictures.upright(values, orientation, named.index("Y"), named.index("X"))
        return tiff_metadata.described(_shown(values, named, tiff, group), tiff, series)


def read_lazily(path: Path, name: str | None) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        group = _chosen_group(tiff, name)
        series, page = group[0], group[0].keyframe
        is_upright = page.tags.valueof(pictures.ORIENTATION, 1) == 1
        if page.photometric not in (_GREY, _RGB) or any(page.extrasamples) or not is_upright:
            raise ValueError("only upright grey or RGB TIFF without opacity can be read in parts")
        parts = [_on_demand(path.absolute(), tiff, each) for each in group]
        values = np.stack(parts) if group[1:] else parts[0]
        named = "I" * bool(group[1:]) + series.axes
        return tiff_metadata.described(_shown(values, named, tiff, group), tiff, series)


def _on_demand(path: Path, tiff: Any, series: Any) -> Any:
    if series.dataoffset is not None:
        stored = series.dtype.newbyteorder(tiff.byteorder)
        return on_demand(Mapped(series.shape, stored, path, series.dataoffset))
    read = functools.partial(_decoded, path, tiff.series.index(series))
    chunks = series.keyframe.chunks
    chunks = ((1,) * series.ndim + chunks)[-series.ndim :]
    return on_demand(Decoded(series.shape, series.dtype, read), chunks)


def _decoded(path: Path, number: int, index: Any) -> np.ndarray:
    import tifffile

    with tifffile.imread(path, series=number, level=0, aszarr=True) as chunks:
        return library("zarr", "tiles").open(chunks, mode="r")[index]


def _chosen_group(tiff: Any, name: str | None) -> list[Any]:
    groups = _groups(tiff)
    return groups[choose_series([each[0].name or "" for each in groups], name)]


def _groups(tiff: Any) -> list[list[Any]]:
    """The pictures, without thumbnails and masks. Pages written one at a time make one stack."""
    whole = [
        s for s in tiff.series if not s.keyframe.is_reduced and s.keyframe.photometric != _MASK
    ]
    groups: dict[Any, list[Any]] = {}
    for number, series in enumerate(whole or tiff.series):
        kind = number if tiff.is_ome else (series.shape, series.dtype, series.keyframe.photometric)
        groups.setdefault(kind, []).append(series)
    return list(groups.values())


def _needs_pillow(page: Any) -> bool:
    if page.photometric == _YCBCR:
        return page.compression != _JPEG or page.planarconfig != 1
    if page.photometric in (_CMYK, _LAB) or page.photometric < _MASK:
        return page.photometric > _MASK
    if page.photometric.name in ("CFA", "LINEAR_RAW"):
        return False
    raise ValueError(f"its colour space is {page.photometric.name}; save it as RGB or grey")


def _converted(path: Path, group: list[Any]) -> tuple[np.ndarray, str]:
    """In RGB, and upright."""
    import PIL.Image

    planes = []
    with PIL.Image.open(path) as opened:
        for page in (page for series in group for page in series.pages):
            opened.seek(page.index)
            planes.append(pictures.plain_pixels(opened))
    return (np.stack(planes), "IYXS") if planes[1:] else (planes[0], "YXS")


def _shown(values: np.ndarray, named: str, tiff: Any, group: list[Any]) -> Image:
    """From stored samples to brightness or colour, and opacity."""
    page = group[0].keyframe
    is_colour, opaque = _RGB <= page.photometric <= _LAB, None
    # tifffile stores an array of four planes as colours and opacity unless it is told otherwise.
    if any(page.extrasamples) and "S" in named and not (tiff.is_shaped and named[-1] != "S"):
        values, opaque = _without_opacity(values, named.index("S"), page)
        if values.shape[named.index("S")] == 1:
            values, named = values.squeeze(named.index("S")), named.replace("S", "")
    if is_colour and "S" in named and values.shape[axis := named.index("S")] > 3:
        colours, rest = np.split(values, [3], axis)
        values = colours if rest.min() == rest.max() else values  # padding, and not further bands
    # In ImageJ a palette or an inversion is only a way of showing measurements.
    if tiff.is_imagej:
        is_colour = is_colour and "S" in named
    elif page.photometric == _PALETTE:
        pages = [each.aspage() for series in group for each in series.pages]
        planes = zip(pages, values.reshape(len(pages), -1), strict=True)
        coloured = [_palette(each)[plane.astype(np.uint16)] for each, plane in planes]
        values, named = np.reshape(coloured, (*values.shape, 3)), named + "S"
    elif page.photometric < _RGB and values.dtype.kind in "bu":
        top = values.dtype.type(2**page.bitspersample - 1)
        values = values ^ top if page.photometric == _WHITE_IS_ZERO else values
        values = values * (255 // top) if page.bitspersample in (2, 4) else values
    has_bands = is_colour or page.is_geotiff or tiff.is_ome
    axes = lettered(named, unnamed="QI" if has_bands else "QIS")
    is_colour = is_colour and "S" in named and values.shape[named.index("S")] == 3
    return Image(values, axes, opaque=opaque, is_colour=is_colour)


def _palette(page: Any) -> np.ndarray:
    colours = np.asarray(page.colormap).T
    return (colours if colours.max() < 256 else colours >> 8).astype(np.uint8)


def _without_opacity(values: np.ndarray, axis: int, page: Any) -> tuple[np.ndarray, np.ndarray]:
    extras = list(page.extrasamples)
    place = max(i for i, kind in enumerate(extras) if kind) - len(extras)
    alpha, values = values.take([place], axis), np.delete(values, place, axis)
    if extras[place] == _PREMULTIPLIED and not _needs_pillow(page):
        top = 1.0 if values.dtype.kind == "f" else 2.0**page.bitspersample - 1
        divided = values * top / np.where(alpha > 0, alpha, top)
        values = (divided if top == 1 else divided.round().clip(0, top)).astype(values.dtype)
    return values, alpha.squeeze(axis) > 0


def write(file: BinaryIO, image: Image) -> None:
    import tifffile

    values, options, kind = image.values, tiff_metadata.options(image), np.dtype(np.float32)
    if not is_lazy(values):
        tifffile.imwrite(file, values.astype(kind), **options)
        return
    place = tifffile.imwrite(file, shape=values.shape, dtype=kind, returnoffset=True, **options)
    assert place is not None
    file.flush()
    store(values, Mapped(values.shape, kind, Path(file.name), place[0]), is_shared=False)
