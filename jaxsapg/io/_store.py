"""Saving and loading results."""

from __future__ import annotations

import collections
import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.modules import replace
from jaxsapg._core.printing import call_text
from jaxsapg._core.status import Status, code_of, names_of, status_of
from jaxsapg._core.streaming import Histogram
from jaxsapg._storage.archive import read_archive, write_archive
from jaxsapg._storage.paths import PathLike
from jaxsapg.estimation import Fit, Trace
from jaxsapg.io._description import Described, described, fields_of
from jaxsapg.models import Model
from jaxsapg.noise import Detector, Readings, Variation
from jaxsapg.priors import PatchMixture
from jaxsapg.restoration import Finding, Restoration
from jaxsapg.runs import Posterior
from jaxsapg.solvers import Solution

Result = Fit | Posterior | Restoration | PatchMixture
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Fit, Posterior, Restoration, Trace, Histogram, Detector, Readings, PatchMixture)
} | {"Solution": Solution, "Finding": Finding, "Variation": Variation}
# The name under which each private field is stored.
_STORED_NAMES = {
    "_key_data": "key",
    "_histogram": "histogram",
    "_settings": "settings",
    "_prior": "prior",
    "_knee": "knee",
    "_data": "data",
}
_RENAMED_IN_FORMAT_3 = {
    "_key_data": "key",
    "_histogram": "histogram",
    "_settings": "settings",
    "_recipe": "settings",
}


@dataclasses.dataclass(frozen=True)
class Stored:
    """A result read from a file.

    Attributes:
        result: The `Fit`, `Posterior` or `Restoration`, with NumPy arrays; the `PatchMixture`;
            or the results of a study, which have no seed and no settings.
        seed: The seed of `restore`, or the words of the key, for `jax.random.wrap_key_data`.
        settings: The settings it was made with, as plain data.
        versions: Of jaxsapg, JAX and NumPy at the time.
    """

    result: Any
    seed: Any
    settings: dict[str, Any]
    versions: dict[str, str]

    def __repr__(self) -> str:
        return call_text(self)


def save(path: PathLike, result: Result | PyTree) -> None:
    """Write a `Fit`, `Posterior`, `Restoration` or `PatchMixture` to one `.npz` file, atomically.

    What `replicate` returns can be saved too: arrays and results, in dicts, lists and tuples. The
    file holds no pickle, and every later release opens it. A result's model may hold code, so it
    is not stored.
    """
    arrays: dict[str, Any] = {}
    write_archive(path, {"kind": "result", "result": _encoded(result, "result", arrays)}, arrays)


def load(path: PathLike, *, model: Model | Sequence[Model] | None = None) -> Stored:
    """Read what `save` wrote. For a `Fit`, pass the model it came from to get its `model` back."""
    header, arrays = read_archive(path)
    if header.get("kind") != "result":
        raise ValueError(
            f"{path} is a checkpoint; pass it as `checkpoint=` to the call that wrote it"
        )
    result = _decoded(header["result"], arrays)
    if not isinstance(result, Fit | Posterior | Restoration):
        return Stored(result, None, {}, header["versions"])
    if isinstance(result, Restoration):
        return Stored(result, result.settings["seed"], result.settings, header["versions"])
    if isinstance(result, Fit) and model is not None:
        first = model if isinstance(model, Model) else model[0]

        def fitted(params: dict[str, Any]) -> Model:
            return first.given(**params)

        for _ in range(np.ndim(result.steps)):
            fitted = jax.vmap(fitted)
        result = replace(result, model=fitted(result.params))
    fields = fields_of(result)
    return Stored(result, fields["_key_data"], fields["_settings"].data, header["versions"])


def _encoded(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """JSON in which each container says what it is, and each array where it is."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic) or is_lazy(value):
        arrays[f"{len(arrays)}-{name}"] = value
        return {"array": f"{len(arrays) - 1}-{name}"}
    if isinstance(value, Status):
        return {"status": names_of(value).tolist()}
    if type(value) in _RECORDS.values():
        fields: dict[str, Any] = {}
        for field, item in fields_of(value).items():
            key = _STORED_NAMES.get(field, field)
            # These may hold code, so the settings are described and the others left out.
            if field == "_settings":
                fields[key] = {"plain": described(item)}
            elif field not in ("_to_image", "_labels"):
                fields[key] = None if field == "model" else _encoded(item, key, arrays)
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encoded(item, name, arrays) for key, item in value.items()}}
    if isinstance(value, dict):
        return {"pairs": _encoded([list(pair) for pair in value.items()], name, arrays)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {"named": type(value).__name__, "items": _encoded(value._asdict(), name, arrays)}
    if type(value) in (list, tuple):
        return {type(value).__name__: [_encoded(item, name, arrays) for item in value]}
    raise TypeError(
        f"{name} holds a {type(value).__name__}, which cannot be stored; only results such "
        "as a Fit and arrays can, in dicts, lists and tuples"
    )


def _decoded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"status": names}:
            code = np.vectorize(lambda name: code_of(getattr(Status, name)), otypes=[np.int32])
            return status_of(code(names))
        case {"record": kind, "fields": fields}:
            stored = {_RENAMED_IN_FORMAT_3.get(key, key): item for key, item in fields.items()}
            record = _RECORDS[kind]
            own = {
                key: field
                for field, key in _STORED_NAMES.items()
                if field in record.__annotations__
            }
            return record(
                **{own.get(key, key): _decoded(item, arrays) for key, item in stored.items()}
            )
        case {"plain": data}:
            return Described(json.dumps(data))
        case {"pairs": pairs}:
            return dict(_decoded(pairs, arrays))
        case {"named": kind, "items": items}:
            values = _decoded(items, arrays)
            return collections.namedtuple(kind, values)(**values)
        case {"dict": items}:
            return {key: _decoded(item, arrays) for key, item in items.items()}
        case {"list": items}:
            return [_decoded(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decoded(item, arrays) for item in items)
    return node
