"""Taking the labels off an `xarray.DataArray`, and putting them on a result."""

import sys
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.lazy import is_lazy


class Labels(NamedTuple):
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coords: Any
    name: Any
    attrs: dict[Any, Any]

    def on(self, values: Any, field: str) -> Any:
        """The attributes may state units, which a probability does not share."""
        if values.shape != self.shape:
            raise ValueError(f"the labels are for shape {self.shape}, but this has {values.shape}")
        name = self.name
        if field != "image":
            name = field if name is None else f"{name}_{field}"
        attrs = {} if field in ("outliers", "nonzero") else dict(self.attrs)
        return sys.modules["xarray"].DataArray(values, self.coords, self.dims, name, attrs)


def _is_labelled(array: Any) -> bool:
    """Whoever holds a `DataArray` has imported xarray."""
    return "xarray" in sys.modules and isinstance(array, sys.modules["xarray"].DataArray)


def labels_of(array: Any) -> Labels | None:
    if not _is_labelled(array):
        return None
    return Labels(array.dims, array.shape, array.coords.copy(), array.name, dict(array.attrs))


def unlabelled(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of `restore`, with numbers for axes, and plain arrays whose axes lie as y's do."""
    y, plain = arguments["y"], dict(arguments)
    dims = y.dims if _is_labelled(y) else ()
    # Under an operator the axes are those of the scene, which has no labels.
    names = dims if arguments["operator"] is None else ()
    for axis in ("channel_axis", "time_axis"):
        if isinstance(given := arguments[axis], str):
            if given not in names:
                known = f"one of {names}" if names else "the name of an axis of a DataArray"
                raise ValueError(f"{axis} must be a number or {known}, not {given!r}")
            plain[axis] = names.index(given)
    for name in ("mask", "sigma"):
        if _is_within(array := arguments[name], dims):
            plain[name] = _matched(name, array, y)
    if names:
        others = [plain[axis] for axis in ("channel_axis", "time_axis") if plain[axis] is not None]
        space = [dim for n, dim in enumerate(dims) if not {n, n - len(dims)} & set(others)]
        if _is_within(psf := arguments["psf"], space):
            lacking = [dim for dim in space if dim not in psf.dims]
            plain["psf"] = psf.expand_dims(lacking).transpose(*space)
    return {name: _values(value) if _is_labelled(value) else value for name, value in plain.items()}


def _is_within(array: Any, dims: Any) -> bool:
    return _is_labelled(array) and array.ndim > 0 and set(array.dims) <= set(dims)


def _matched(name: str, array: Any, y: Any) -> Any:
    try:
        sys.modules["xarray"].align(array, y, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{name} has other sizes or coordinates than y; use {name}.reindex_like(y)"
        ) from error
    return array.broadcast_like(y).transpose(*y.dims)


def _values(array: Any) -> Any:
    data = array.data  # which may read a file
    return data if is_lazy(data) else np.asarray(data)
