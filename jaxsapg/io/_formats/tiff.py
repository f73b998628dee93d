"""TIFF, through tifffile, and through Pillow for colour spaces other than RGB."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._core.lazy import is_lazy
from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats import pictures, raw, tiff_metadata
from jaxsapg.io._formats.blocks import Decoded, Mapped, on_demand, store, with_byte_ranges
from jaxsapg.io._formats.common import (
    as_floats,
    choose_series,
    declared_mark,
    lettered,
    library,
    warn,
)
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
        _check_extents(group)
        if _needs_pillow(page):
            values, named = _converted(path, group)
        else:
            values, named = _stacked(group, lambda each: each.asarray())
            values = _upright(values, named, page)
        return _image(values, named, tiff, group, lambda each: each.asarray())


def read_lazily(path: Path, name: str | None) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        group = _chosen_group(tiff, name)
        page, load = group[0].keyframe, functools.partial(_on_demand, path.absolute(), tiff)
        _check_extents(group)
        plain = (_GREY, _RGB, *(_WHITE_IS_ZERO, _PALETTE) * tiff.is_imagej)
        is_upright = page.tags.valueof(pictures.ORIENTATION, 1) == 1
        if page.photometric not in plain or any(page.extrasamples) or not is_upright:
            raise ValueError("only upright grey or RGB TIFF without opacity can be read in parts")
        return _image(*_stacked(group, load), tiff, group, load)


def _stacked(group: list[Any], load: Callable[[Any], Any]) -> tuple[Any, str]:
    """The values, and tifffile's letters for their axes."""
    parts = list(map(load, group))
    return (np.stack(parts), "I" + group[0].axes) if parts[1:] else (parts[0], group[0].axes)


def _upright(values: Any, named: str, page: Any) -> Any:
    if (turn := page.tags.valueof(pictures.ORIENTATION, 1)) == 1 or not {"Y", "X"} <= set(named):
        return values
    return pictures.upright(values, turn, named.index("Y"), named.index("X"))


def _image(values: Any, named: str, tiff: Any, group: list[Any], load: Callable[..., Any]) -> Image:
    image, page = _shown(values, named, tiff, group), group[0].keyframe
    marks, opaque = [_present(each) for each in group], []
    if not all(each.all() for each in marks):
        warn(
            f"{sum((~each).sum() for each in marks)} of its planes are missing, and are marked as "
            "holding no data. If they are in other files, put those beside this one."
        )
        planes = np.stack(np.broadcast_arrays(*marks)) if marks[1:] else marks[0]
        opaque.append(planes.reshape(planes.shape + (1,) * (image.values.ndim - planes.ndim)))
    masks = [s for s in tiff.series if s.keyframe.photometric == _MASK]
    if masks := [s for s in masks if s.keyframe.shaped[2:4] == page.shaped[2:4]]:
        shown = _upright(*_stacked(masks, load), page) != 0
        sides = [n if a != "C" else 1 for a, n in zip(image.axes, image.values.shape, strict=True)]
        if shown.size != math.prod(sides):
            sides = [n if a in "YX" else 1 for a, n in zip(image.axes, sides, strict=True)]
        if shown.size == math.prod(sides):
            opaque.append(shown.reshape(sides))
        else:
            warn("It has masks for only some of its pages, and so none was used.")
    if opaque:
        both = functools.reduce(operator.and_, opaque, _with_channels(image))
        image = dataclasses.replace(image, opaque=np.broadcast_to(both, image.values.shape))
    return tiff_metadata.described(image, tiff, group[0])


def _with_channels(image: Image) -> Any:
    """Its opacity, with an axis for the colours that share it."""
    if image.opaque is None:
        return True
    is_shared = image.opaque.ndim < image.values.ndim
    return np.expand_dims(image.opaque, image.axes.index("C")) if is_shared else image.opaque


def _present(series: Any) -> Any:
    """For each plane, whether a page holds it. tifffile gives zeros where none does."""
    if series.dataoffset is not None:
        return np.ones((), bool)
    found = np.array([page is not None for page in series.pages])
    counts = np.cumprod([1, *series.shape]).tolist()
    return found.reshape(series.shape[: counts.index(found.size)]) if not found.all() else np.True_


def _check_extents(group: list[Any]) -> None:
    """That the file holds all that its header says, before anything rests on that header."""
    for series in group:
        key, size = series.keyframe, series.parent.filehandle.size
        stated = (series.parent.imagej_metadata or {}).get("images", 0)
        is_short = series.kind == "generic" and stated > len(series.parent.pages)
        if series.dataoffset is not None:
            is_short |= series.dataoffset + series.nbytes > size
        for page in () if series.dataoffset is not None else filter(None, series.pages):
            ends = np.add(page.dataoffsets, page.databytecounts[: len(page.dataoffsets)])
            is_short |= ends.max(initial=0) > page.parent.filehandle.size
            if key.compression == 1 and key.photometric != _YCBCR and all(page.databytecounts):
                is_short |= 8 * sum(page.databytecounts) < key.size * np.min(key.bitspersample)
        if is_short:
            raise ValueError("it is cut short, and holds less than its header says; copy it again")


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
        return library("zarr", "tiles").open(with_byte_ranges(chunks), mode="r")[index]


def _chosen_group(tiff: Any, name: str | None) -> list[Any]:
    groups = _groups(tiff)
    # Each file of an OME set describes all of its images, and stands for those that it holds.
    if name is None and tiff.is_ome and groups[1:]:
        own = (g for g in groups if any(p is not None and p.parent is tiff for p in g[0].pages))
        groups = list(own) or groups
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
    # tifffile makes up the axes of an array that it was told nothing about.
    is_named = not (tiff.is_shaped and "axes" not in tiff.shaped_metadata[0] and values.ndim > 2)
    return Image(
        values, axes, opaque=opaque, is_colour=is_colour, has_named_axes=is_named or is_colour
    )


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

    values = as_floats(image, mark := declared_mark(image))
    image = dataclasses.replace(image, values=values, no_data=mark)
    options, kind = tiff_metadata.options(image), values.dtype
    if not is_lazy(values):
        tifffile.imwrite(file, values, **options)
        return
    place = tifffile.imwrite(file, shape=values.shape, dtype=kind, returnoffset=True, **options)
    assert place is not None
    file.flush()
    store(values, Mapped(values.shape, kind, Path(file.name), place[0]), is_shared=False)
