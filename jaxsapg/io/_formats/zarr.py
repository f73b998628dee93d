"""OME-Zarr at its finest resolution, and plain Zarr arrays, through zarr."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import bare, choose_array, choose_series, lettered, library
from jaxsapg.io._image import Image, stated_scales


def read(path: Path, name: str | None) -> Image:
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
        check_size(node.shape)
        return bare(node[...])

    pyramid = _ome(node)["multiscales"][0]
    finest = pyramid["datasets"][0]
    check_size((array := node[finest["path"]]).shape)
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
        bare(array[...]),
        axes=letters,
        scales=stated_scales(**{a: (s, axis.get("unit")) for a, s, axis in stated if a in "TZYX"}),
        channels=tuple(names),
    )


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)
