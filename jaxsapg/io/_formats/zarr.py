"""OME-Zarr at its finest resolution, and plain Zarr arrays, through zarr."""

import base64
import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._core.lazy import is_lazy, loaded_centre
from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats import cf
from jaxsapg.io._formats.blocks import on_demand, store
from jaxsapg.io._formats.common import (
    as_floats,
    choose_array,
    choose_series,
    declared_mark,
    labelled,
    lettered,
    library,
    own_description,
    with_own_description,
)
from jaxsapg.io._image import Image
from jaxsapg.io._units import Scale, name_of, stated_origin, stated_scales

_CHUNK_VALUES = 2**18
_TYPES = {"T": "time", "C": "channel"}


def read(path: Path, name: str | None) -> Image:
    def whole(array: Any) -> np.ndarray:
        check_size(array.shape)
        return array[...]

    return _image(path, name, whole)


def read_lazily(path: Path, name: str | None) -> Image:
    return _image(path.absolute(), name, lambda array: on_demand(array, array.chunks))


def _image(path: Path, name: str | None, values: Callable[[Any], Any]) -> Image:
    zarr = library("zarr", "zarr")
    node = _chosen(zarr, zarr.open(path, mode="r"), name)
    if isinstance(node, zarr.Array):
        return with_own_description(_plain(node, values), node.attrs.get("jaxsapg"))

    pyramid = _ome(node)["multiscales"][0]
    finest = pyramid["datasets"][0]
    # Early versions give names alone, or leave the five axes unnamed.
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    letters = lettered(
        {"channel": "C", "time": "T"}.get(a.get("type", ""), a["name"].upper()) for a in axes
    )
    steps, places = np.ones(len(axes)), np.zeros(len(axes))
    for move in (
        m for part in (finest, pyramid) for m in part.get("coordinateTransformations", ())
    ):
        factor = move.get("scale", 1)
        steps, places = steps * factor, places * factor + move.get("translation", 0)

    def with_units(numbers: np.ndarray) -> dict[str, Any]:
        stated = zip(letters, numbers, axes, strict=True)
        return {a: (number, axis.get("unit")) for a, number, axis in stated if a in "TZYX"}

    scales, shown = (
        stated_scales(**with_units(steps)),
        _ome(node).get("omero", {}).get("channels", ()),
    )
    return dataclasses.replace(
        _plain(node[finest["path"]], values),
        axes=letters,
        has_named_axes=True,
        scales=scales,
        origin=stated_origin(scales, **with_units(places)),
        channels=tuple(each.get("label", "") for each in shown),
        header={"colours": [each.get("color") for each in shown]},
    )


def _chosen(zarr: Any, root: Any, name: str | None) -> Any:
    """An array, or a group that is an OME image."""
    is_image = isinstance(root, zarr.Array) or "multiscales" in _ome(root)
    # An image's own arrays are named 0, 1, 2, …, so there a number names a series.
    if is_image and (name is None or name.isdecimal() or isinstance(root, zarr.Array)):
        return [root][choose_series([""], name)]
    members = dict(sorted(root.members(max_depth=None), key=lambda member: member[0]))
    images = [key for key, item in members.items() if "multiscales" in _ome(item)]
    arrays = [key for key, item in members.items() if isinstance(item, zarr.Array)]
    if (name := name and name.strip("/")) in (*images, *arrays):
        return members[name]
    if pictures := [key for key in images if "labels" not in key.split("/")[:-1]] or images:
        return members[pictures[choose_series(pictures, name)]]
    # xarray stores each axis's coordinates as an array of that name.
    fields = [key for key in arrays if _axis_names(members[key]) != [key.rpartition("/")[2]]]
    return members[choose_array(fields, name)]


def _axis_names(array: Any) -> list[Any]:
    names = getattr(array.metadata, "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def _plain(array: Any, values: Callable[[Any], Any]) -> Image:
    stated = dict(array.attrs)
    # These are xarray's ways to give the no-data value, in Zarr 2 and for floats in Zarr 3.
    if "_ARRAY_DIMENSIONS" in stated and array.fill_value:
        stated.setdefault("_FillValue", array.fill_value)
    if isinstance(stated.get("_FillValue"), str):
        stated["_FillValue"] = np.frombuffer(base64.b64decode(stated["_FillValue"]), "<f8")
    return cf.unpacked(labelled(values(array), _axis_names(array)), stated, array.fill_value)


def write(folder: Path, image: Image) -> None:
    """OME-Zarr with one resolution if its rules allow the axes, and otherwise a plain array."""
    zarr, axes, mark = library("zarr", "zarr"), image.axes, declared_mark(image)
    values = as_floats(image, mark)
    side = round(_CHUNK_VALUES ** (1 / max(sum(a in "ZYX?" for a in axes), 1)))
    chunks = [min(n, side if a in "ZYX?" else 1) for a, n in zip(axes, values.shape, strict=True)]
    layout = {"shape": values.shape, "chunks": tuple(chunks), "dtype": values.dtype}
    layout["fill_value"] = mark or 0
    stated: dict[str, Any] = {} if mark is None or math.isnan(mark) else {"missing_value": mark}
    if re.fullmatch("T?C?Z?YX", axes):
        group = zarr.create_group(folder, attributes={"ome": _description(image, values)})
        array = group.create_array(
            "0", dimension_names=list(axes.lower()), attributes=stated, **layout
        )
    else:
        stated["jaxsapg"] = own_description(image)
        array = zarr.create_array(folder, attributes=stated, **layout)
    if is_lazy(values):
        store(values, array, is_shared=True)
    else:
        array[...] = values


def _description(image: Image, values: Any) -> dict[str, Any]:
    scales = [image.scales.get(letter, Scale(1.0)) for letter in image.axes]
    axes = [
        {"name": letter.lower(), "type": _TYPES.get(letter, "space")}
        | ({"unit": name_of(scale.unit)} if scale.unit else {})
        for letter, scale in zip(image.axes, scales, strict=True)
    ]
    moves = {"scale": [scale.step for scale in scales]}
    if image.origin:
        moves["translation"] = [image.origin.get(letter, 0.0) for letter in image.axes]
    steps = [{"type": kind, kind: numbers} for kind, numbers in moves.items()]
    pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    found: dict[str, Any] = {"version": "0.5", "multiscales": [pyramid]}
    if any(image.channels):
        found["omero"] = {"channels": _channels(image, values)}
    return found


def _channels(image: Image, values: Any) -> list[dict[str, Any]]:
    """The specification asks for a colour and a window beside each name."""
    axis, colours = image.axes.find("C"), dict(enumerate(image.header.get("colours", ())))
    seen = loaded_centre(values, tuple(a for a in range(values.ndim) if a != axis), _CHUNK_VALUES)
    found = []
    for number, (name, own) in enumerate(
        zip(image.channels, [seen] if axis < 0 else np.moveaxis(seen, axis, 0), strict=False)
    ):
        known = own[np.isfinite(own) & (own != image.no_data)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        window = {"min": low, "max": high, "start": low, "end": high}
        found.append({"label": name, "color": colours.get(number) or "FFFFFF", "window": window})
    return found


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)
