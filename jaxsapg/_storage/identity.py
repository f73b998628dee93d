"""What a checkpoint records of a run's inputs, so that another run cannot resume from it."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsapg._core.contents import contents, digest

# Other machines round differently.
_TOLERANCE = 1e-4
# Before format 7 readings depended on a rough fit to the data, which amplifies that.
_EARLIER_TOLERANCE = 0.05


class Inputs(NamedTuple):
    values: PyTree
    # Arrays computed from them, which tell apart the code of their classes.
    readings: Callable[[], PyTree] = tuple


def identity_of(inputs: Inputs) -> dict[str, Any]:
    readings = jax.tree.leaves(inputs.readings())
    return {
        "fields": contents(inputs.values),
        "readings": [np.nan_to_num(leaf).ravel().tolist() for leaf in readings],
    }


def fingerprint_of(inputs: PyTree) -> str:
    """What formats before 7 have as well: one hash of all leaves, the library's defaults too."""
    leaves = (leaf for leaf in jax.tree.leaves(inputs) if not callable(leaf))
    return hashlib.sha256(b"".join(sorted(map(digest, leaves)))).hexdigest()


def difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    """What differs, if anything. Only fields that both have count, so a release may add some."""
    for name, value in stored.get("fields", {}).items():
        if own["fields"].get(name, value) != value:
            return name or "the input"
    if stored.get("fingerprint") != own.get("fingerprint"):
        return "an array or a setting"
    tolerance = _EARLIER_TOLERANCE if "fingerprint" in stored else _TOLERANCE
    for theirs, ours in zip(stored.get("readings", ()), own["readings"], strict=False):
        slack = tolerance * np.max(np.abs(ours), initial=0)
        if len(theirs) != len(ours) or not np.allclose(theirs, ours, 0, slack):
            return "a function in it"
    return None
