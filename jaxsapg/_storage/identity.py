"""What a checkpoint records of a run's inputs, so that another run cannot resume from it."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

# Other machines round differently.
_TOLERANCE = 1e-4


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def identity_of(inputs: PyTree, readings: PyTree) -> dict[str, Any]:
    """`readings` are arrays computed from the inputs, which tell apart code that has no fields."""
    leaves = (leaf for leaf in jax.tree.leaves(inputs) if not callable(leaf))
    return {
        "fingerprint": hashlib.sha256(b"".join(sorted(map(_digest, leaves)))).hexdigest(),
        "fields": dict(_fields("", inputs)),
        "readings": [np.nan_to_num(leaf).ravel().tolist() for leaf in jax.tree.leaves(readings)],
    }


def difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    """What differs, if anything. Only fields that both have count, so a release may add some."""
    for name, value in stored.get("fields", {}).items():
        if own["fields"].get(name, value) != value:
            return name or "the input"
    if stored.get("fingerprint") != own["fingerprint"]:
        return "an array or a setting"
    for theirs, ours in zip(stored.get("readings", ()), own["readings"], strict=False):
        slack = _TOLERANCE * np.max(np.abs(ours), initial=0)
        if len(theirs) != len(ours) or not np.allclose(theirs, ours, 0, slack):
            return "a function in it"
    return None


def _digest(leaf: Any) -> bytes:
    if isinstance(leaf, str):
        return hashlib.sha256(leaf.encode()).digest()
    values = np.asarray(plain(leaf))
    return hashlib.sha256(values.astype(np.result_type(values, np.float64)).tobytes()).digest()


def _fields(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Each class, array and static setting, under its path."""
    if isinstance(value, jax.Array | np.ndarray):
        yield name, f"{value.shape} {_digest(value).hex()[:16]}"
    elif value is None or isinstance(value, int | float | str | np.generic):
        yield name, str(value)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _fields(f"{name}.{key}".lstrip("."), item)
    elif type(value) in (list, tuple):
        yield name, f"{len(value)} items"
        yield from _fields(name, dict(enumerate(value)))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield name, type(value).__name__
        yield from _fields(
            name, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        )
