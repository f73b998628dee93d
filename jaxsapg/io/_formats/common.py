"""What the readers and the writers share."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsapg._core import notices
from jaxsapg._core.extras import imported
from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.precision import float_type
from jaxsapg.io._image import Image
from jaxsapg.io._units import Scale


class ReadWarning(UserWarning):
    """`read_image` returned an image, but left out or doubts a part of the file."""


def warn(message: str) -> None:
    notices.warn(message, ReadWarning)


def library(module: str, extra: str) -> Any:
    return imported(module, "this format", extra)


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most] + ["…"] * (len(names) > most)) or "(none)"


def choose_array(names: Iterable[str], wanted: str | None) -> str:
    """Among arrays of which any might be meant."""
    names = list(names)
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        raise ValueError(
            f"it holds the arrays {listed(names)}; choose one by adding its name to the path, as "
            "in data.npz:NAME"
        )
    return wanted


def choose_series(names: list[str], wanted: str | None) -> int:
    """Among pictures of equal standing, by name or by number from 0. The default is the first."""
    if not names:
        raise ValueError("it holds no image")
    numbered = listed(f"{number} {name}".strip() for number, name in enumerate(names))
    if wanted is None:
        if len(names) > 1:
            warn(
                f"The file holds {len(names)} series ({numbered}), and only the first was read. "
                "For another, add its name or number to the path, as in FILE:1."
            )
        return 0
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise ValueError(f"it has no series {wanted!r}; choose from {numbered}")


def lettered(names: Iterable[str], unnamed: str = "") -> str:
    """Our letters for a library's, in which S is the samples of a colour."""
    names = list(names)
    channel = next((name for name in ("S", "C", "λ", "Λ", "E") if name in names), "C")
    own = {channel: "C", **{name: name for name in "XYZT"}, **dict.fromkeys(unnamed, "?")}
    return "".join(own.get(name, "P") for name in names)


def bare(values: Any) -> Image:
    """An array whose file says nothing of its axes."""
    array = values if is_lazy(values) else np.asarray(values)
    axes = "YX"[-array.ndim :] if 1 <= array.ndim <= 2 else "?" * array.ndim
    return Image(array, axes, has_named_axes=False)


def labelled(values: Any, labels: Iterable[str | None]) -> Image:
    """An array whose axes have labels, which count if they are all different ones of TCZYX."""
    letters = [{"TIME": "T", "CHANNEL": "C"}.get(name := str(a).upper(), name) for a in labels]
    is_clear = set(letters) <= set("TCZYX") and len(set(letters)) == values.ndim > 0
    return Image(values, "".join(letters)) if is_clear else bare(values)


def stated_optics(**figures: Any) -> dict[str, float]:
    """Leaving out those that are missing or zero."""
    return {name: float(value) for name, value in figures.items() if value and float(value) > 0}


def no_data_places(values: Any, no_data: float | None) -> Any:
    """Where the values are NaN or that number, as their own type holds it."""
    if values.dtype.kind != "f":
        return np.False_ if no_data is None else values == no_data
    with np.errstate(over="ignore"):
        return np.isnan(values) | (
            values == values.dtype.type(math.nan if no_data is None else no_data)
        )


def as_floats(image: Image, mark: float | None = None) -> Any:
    """The values to write, with `mark` or else NaN at the pixels that hold no data."""
    values, opaque = image.values, True if image.opaque is None else image.opaque
    if is_lazy(values) or not np.all(opaque):
        # Whole numbers have no NaN, so the type is chosen before they become floats.
        kind = float_type(values if is_lazy(values) else np.where(opaque, values, 0), mark)
        filling = kind.type(math.nan if mark is None else mark)
        with np.errstate(over="ignore"):
            return np.where(opaque, values.astype(kind), filling)
    return values.astype(float_type(values, mark))


def declared_mark(image: Image) -> float | None:
    """For a format that declares its no-data value: the image's own, or NaN if one is needed."""
    if image.no_data is not None or is_lazy(image.opaque):
        return image.no_data
    return None if np.all(image.opaque) else math.nan


def own_description(image: Image) -> dict[str, Any]:
    """As plain data, for a file whose format has no words for these axes or units."""
    stated = {name: getattr(image, name) for name in ("scales", "origin", "channels")}
    return {name: value for name, value in stated.items() if value} | {"axes": image.axes}


def with_own_description(image: Image, stated: Any) -> Image:
    if not isinstance(stated, dict):
        return image
    is_named = len(axes := stated.get("axes", "")) == image.values.ndim
    return dataclasses.replace(
        image,
        axes=axes if is_named else image.axes,
        has_named_axes=is_named or image.has_named_axes,
        scales=image.scales | {a: Scale(*each) for a, each in stated.get("scales", {}).items()},
        origin=stated.get("origin", {}),
        channels=tuple(stated.get("channels", ())),
    )
