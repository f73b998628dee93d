"""OME-Zarr at its finest resolution, and plain Zarr arrays, through zarr."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._core.lazy import is_lazy
from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.blocks import on_demand, store
from jaxsapg.io._formats.common import bare, choose_array, choose_series, lettered, library
from jaxsapg.io._image import Image, Scale, stated_scales

_CHUNK_VALUES = 2**18
_TYPES = {"T": "time", "C": "channel"}
_UNITS = {"µm": "micrometer", "s": "second"}


def read(path: Path, name: str | None) -> Image:
    def whole(array: Any) -> np.ndarray:
        check_size(array.shape)
        return array[...]

    return _image(path, name, whole)


def read_lazily(path: Path, name: str | None) -> Image:
    return _image(path.absolute(), name, lambda array: on_demand(array, array.chunks))


def _image(path: Path, name: str | None, values: Callable[[Any], Any]) -> Image:
    zarr = library("zarr", "zarr")
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group) and "multiscales" not in _ome(node):
        members = dict(sorted(node.members(max_depth=None), key=lambda member: member[0]))
        if images := [key for key, item in members.items() if "multiscales" in _ome(item)]:
            node = members[images[choose_series(images, name)]]
        else:
            arrays = (key for key, item in members.items() if isinstance(item, zarr.Array))
            node = members[choose_array(arrays, name)]
    if isinstance(node, zarr.Array):
        return bare(values(node))

    pyramid = _ome(node)["multiscales"][0]
    finest = pyramid["datasets"][0]
    # Early versions give names alone, or leave the five axes unnamed.
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    letters = lettered(
        {"channel": "C", "time": "T"}.get(a.get("type", ""), a["name"].upper()) for a in axes
    )
    moves = [m for part in (finest, pyramid) for m in part.get("coordinateTransformations", ())]
    steps = np.prod(
        [move["scale"] for move in moves if move["type"] == "scale"] or [[0] * len(axes)], 0
    )
    stated = zip(letters, steps, axes, strict=True)
    names = (each.get("label", "") for each in _ome(node).get("omero", {}).get("channels", ()))
    return dataclasses.replace(
        bare(values(node[finest["path"]])),
        axes=letters,
        scales=stated_scales(**{a: (s, axis.get("unit")) for a, s, axis in stated if a in "TZYX"}),
        channels=tuple(names),
    )


def write(folder: Path, image: Image) -> None:
    """OME-Zarr with one resolution if its rules allow the axes, and otherwise a plain array."""
    zarr, values, axes = library("zarr", "zarr"), image.values, image.axes
    side = round(_CHUNK_VALUES ** (1 / max(sum(a in "ZYX?" for a in axes), 1)))
    chunks = [min(n, side if a in "ZYX?" else 1) for a, n in zip(axes, values.shape, strict=True)]
    layout = {"shape": values.shape, "chunks": tuple(chunks), "dtype": np.float32}
    if re.fullmatch("T?C?Z?YX", axes):
        group = zarr.create_group(folder, attributes={"ome": _description(image)})
        array = group.create_array("0", dimension_names=list(axes.lower()), **layout)
    else:
        array = zarr.create_array(folder, **layout)
    if is_lazy(values):
        store(values, array, is_shared=True)
    else:
        array[...] = values


def _description(image: Image) -> dict[str, Any]:
    axes, steps = [], []
    for letter in image.axes:
        scale, unit = image.scales.get(letter, Scale(1.0)), "s" if letter == "T" else "µm"
        step, axis = scale.to(unit), {"name": letter.lower(), "type": _TYPES.get(letter, "space")}
        axes.append(axis | ({"unit": _UNITS[unit]} if step else {}))
        steps.append(step or scale.step)
    finest = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": steps}]}
    found: dict[str, Any] = {"multiscales": [{"axes": axes, "datasets": [finest]}]}
    if any(image.channels):
        found["omero"] = {"channels": [{"label": name} for name in image.channels]}
    return {"version": "0.5", **found}


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)
