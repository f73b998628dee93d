"""Names for the parts of a sum, which tell their unknowns apart, and for the entries of those."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def named_parts(item: T, sum_type: type) -> list[tuple[str, T]]:
    """Those of a sum, or the item under its class's name: `"total_variation"`."""
    if isinstance(item, sum_type):
        return sorted(item.parts.items())  # type: ignore[attr-defined]
    return [(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(item).__name__).lower(), item)]


def merged_parts(items: Iterable[T], sum_type: type) -> dict[str, T]:
    """All their parts. A name that is taken gets the part's place, counted from 1."""
    parts: dict[str, T] = {}
    for name, part in (pair for item in items for pair in named_parts(item, sum_type)):
        while name in parts:
            name = f"{name}_{len(parts) + 1}"
        parts[name] = part
    return parts


def named_entries(arrays: Mapping[str, Any], batch_axes: int = 0) -> Iterator[tuple[str, Any]]:
    """Each entry beyond the axes of a batch, under a name such as `"theta"` or `"kernel[0, 2]"`."""
    for name, array in arrays.items():
        values = np.asarray(array)
        for place in np.ndindex(values.shape[batch_axes:]):
            yield f"{name}{list(place) if place else ''}", values[..., *place]
