"""Packed and missing values by the CF conventions, which netCDF and xarray write."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsapg.io._image import Image

# What netCDF leaves in floats that were never written.
_UNWRITTEN = 9.969209968386869e36


def unpacked(image: Image, attributes: Mapping[str, Any], fill: Any = None) -> Image:
    """In physical units. `fill` is the value of the parts of the array that were never written."""
    values = stored = image.values
    if values.dtype.kind not in "iuf":
        return image

    def numbers(*names: str) -> list[Any]:
        given = [np.ravel(attributes[name]) for name in names if name in attributes]
        return [number for each in given if each.dtype.kind in "iuf" for number in each]

    marks = numbers("_FillValue", "missing_value")
    if fill is not None and values.dtype.kind == "f" and (np.isnan(fill) or fill == _UNWRITTEN):
        marks.append(fill)
    if attributes.get("_Unsigned") in ("true", b"true") and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
    tests = [stored != mark for mark in marks]
    tests += [values >= low for low in numbers("valid_min", "valid_range")[:1]]
    tests += [values <= high for high in numbers("valid_range", "valid_max")[-1:]]
    opaque = None
    for test in tests:
        opaque = (values == values if opaque is None else opaque) & test

    no_data = float(marks[0]) if marks else None
    if numbers("scale_factor", "add_offset"):
        scale, offset = [*numbers("scale_factor"), 1][0], [*numbers("add_offset"), 0][0]
        values = values.astype(float) * float(scale) + float(offset)
    if opaque is not None and values is not stored:
        values, no_data = np.where(opaque, values, np.nan), np.nan
    return dataclasses.replace(image, values=values, opaque=opaque, no_data=no_data)
