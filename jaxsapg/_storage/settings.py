"""The settings that a run began with, as plain data, so that it keeps them when defaults change."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsapg._core.arrays import concrete
from jaxsapg._core.modules import build


def recorded(value: Any) -> Any:
    """Numbers, texts and modules of them. What else there is, the caller gives again."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return {"value": np.asarray(value).item()}
    if isinstance(value, jax.Array) and value.ndim == 0 and concrete(value) is not None:
        return {"number": repr(value.item())}  # as text, since JSON has no infinity
    if isinstance(value, eqx.Module):
        fields = {f.name: recorded(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    return {}


def restored(record: Any, today: Any) -> Any:
    """What was `recorded`, completed from today's value. Only the library's classes are built."""
    match record:
        case {"value": value}:
            return value
        case {"number": text}:
            return jnp.asarray(np.float64(text), getattr(today, "dtype", float))
        case {"type": name, "fields": fields}:
            kinds: dict[str, Any] = {k.__name__: k for k in (*_library_classes(), type(today))}
            if name in kinds:
                kind: Any = kinds[name]
                parts = {
                    f.name: getattr(today, f.name, f.default) for f in dataclasses.fields(kind)
                }
                return build(kind, **{n: restored(fields.get(n), v) for n, v in parts.items()})
    return today


def _library_classes(base: type = eqx.Module) -> Iterator[type]:
    kind: type
    for kind in base.__subclasses__():
        if kind.__module__.startswith("jaxsapg."):
            yield kind
            yield from _library_classes(kind)
