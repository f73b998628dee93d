"""Short texts for `repr`: settings by their values, and large arrays by their shapes."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsapg._core.arrays import brief, sides

# Longer arrays and collections are given by their size, and longer parts by their class.
_MOST_ITEMS, _MOST_LETTERS = 6, 200


class Printed(eqx.Module):
    """A module that prints on one line. `eqx.tree_pprint` still shows all of its leaves."""

    def __repr__(self) -> str:
        return call_text(self)


def call_text(record: Any, *endings: str, without: tuple[str, ...] = ()) -> str:
    """`Class(field=value, ...)`, without private fields and defaults, unless those are floats."""
    defaults = _defaults(type(record))
    texts = {name: text_of(value) for name, value in _fields(record).items() if name not in without}
    shown = [
        f"{name}={text}"
        for name, text in texts.items()
        if text not in ([defaults[name]] if name in defaults else ["None", "False"])
    ]
    return f"{type(record).__name__.lstrip('_')}({', '.join([*shown, *endings])})"


def text_of(value: Any) -> str:
    if isinstance(value, type):
        return value.__name__
    if hasattr(value, "unwrapped"):
        return text_of(value.unwrapped())
    if isinstance(value, float):
        return f"{value:.4g}"
    if hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, eqx.Module):
        return _array_text(value)
    if isinstance(value, functools.partial):
        return text_of(getattr(value.func, "fun", value.func))  # JAX's Partial may wrap it
    if callable(value) and not dataclasses.is_dataclass(value):
        return getattr(value, "__name__", type(value).__name__)
    text = _composite_text(value)
    return text if len(text) <= _MOST_LETTERS else f"{type(value).__name__.lstrip('_')}(…)"


def _composite_text(value: Any) -> str:
    if hasattr(value, "_fields"):
        # An Optax transform is two functions, whose names say nothing.
        return f"{type(value).__name__}(…)" if all(map(callable, value)) else call_text(value)
    if isinstance(value, Mapping | tuple | list) and len(value) > _MOST_ITEMS:
        return f"<{len(value)} items>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {text_of(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(text_of, value))}{',' * (len(value) == 1)})"
    is_foreign = isinstance(value, eqx.Module) and not isinstance(value, Printed)
    return call_text(value) if is_foreign else " ".join(repr(value).splitlines())


def _array_text(array: Any) -> str:
    is_known = isinstance(array, jax.Array | np.ndarray | np.generic)
    is_known &= not isinstance(array, jax.core.Tracer) and isinstance(array.dtype, np.dtype)
    if is_known and array.ndim < 2 and array.size <= _MOST_ITEMS:
        return brief(array)
    return f"<{sides(array.shape) or 'scalar'}>"


def _fields(record: Any) -> dict[str, Any]:
    names = getattr(record, "_fields", None) or [
        field.name for field in dataclasses.fields(record) if field.repr
    ]
    return {name: getattr(record, name, None) for name in names if not name.startswith("_")}


def _defaults(kind: Any) -> dict[str, str]:
    maker = kind if issubclass(kind, tuple) else kind.__init__
    given = {name: each.default for name, each in inspect.signature(maker).parameters.items()}
    return {
        name: text_of(value)
        for name, value in given.items()
        if value is not inspect.Parameter.empty and not isinstance(value, float)
    }
