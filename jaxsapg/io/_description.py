"""Settings as plain data, for the record."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import numpy as np


class Described(eqx.Module):
    """Settings that were read back. They have no leaves, so a batch can be mapped over."""

    text: str = eqx.field(static=True)

    @property
    def data(self) -> Any:
        return json.loads(self.text)


def fields_of(record: Any) -> dict[str, Any]:
    if hasattr(record, "_asdict"):
        return record._asdict()
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def described(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Described):
        return value.data
    if isinstance(value, jax.Array | np.ndarray):
        return np.where(np.isfinite(value), np.asarray(value), np.array(None)).tolist()
    if isinstance(value, dict):
        return {key: described(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [described(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {"type": type(value).__name__, **described(fields_of(value))}
    return type(value).__name__
