"""Names for the parts of a sum, which tell their unknowns apart."""

import re
from collections.abc import Iterable
from typing import TypeVar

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
