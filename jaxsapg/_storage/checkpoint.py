"""Saving a run as it goes, and resuming it."""

import glob
import os
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from jaxsapg._storage.archive import FORMAT_VERSION, read_archive, write_archive
from jaxsapg._storage.identity import difference, identity_of, is_key, plain

T = TypeVar("T")
# A run that was saved without these takes them from a fresh start.
_ADDED_IN_FORMAT_4 = ("awaited", "watched")


def _names(state: T, layout: Callable[[T], dict[str, Any]]) -> list[str]:
    """For each leaf, the keys that lead to it. Fields are numbered, so that they can be renamed."""
    structure: Any = jax.tree.structure(state)
    names, uses = {}, Counter[str]()
    numbered = layout(structure.unflatten(range(structure.num_leaves)))
    for path, number in jax.tree.leaves_with_path(numbered):
        keys = tuple(key for key in path if not isinstance(key, jax.tree_util.GetAttrKey))
        stem = jax.tree_util.keystr(keys, simple=True, separator="/")
        names[number] = stem if keys == path else f"{stem}/#{uses[stem]}"
        uses[stem] += 1
    return [names[number] for number in range(structure.num_leaves)]


def _began_in(path: str | os.PathLike[str] | None) -> int:
    if path is None or not Path(path).exists():
        return FORMAT_VERSION
    header, _ = read_archive(path)
    return header.get("began_in", header["format_version"])


def began_unconditioned(path: str | os.PathLike[str] | None) -> bool:
    """Such a run has its state in the operator's own basis, and goes on in it."""
    return _began_in(path) < 6


class Checkpoint:
    """A file that holds how far a run has come and its state; with no path, nothing is kept.

    `layout` arranges all the leaves of a state under the names that they are stored by.
    `inputs` and `readings` identify the run.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        kind: str,
        inputs: PyTree,
        seconds: float,
        layout: Callable[[Any], dict[str, Any]],
        readings: Callable[[], PyTree] = tuple,
    ):
        self.path, self.seconds, self.layout = None if path is None else Path(path), seconds, layout
        self.header: dict[str, Any] = {"kind": f"checkpoint/{kind}", "began_in": _began_in(path)}
        if path is not None:
            self.header |= identity_of(inputs, readings())
        self.saved_at = time.monotonic()

    def resume(self, fresh: T) -> tuple[int, T]:
        """The work done and the state; for a new file 0 and `fresh`, which is saved at once."""
        if self.path is None:
            return 0, fresh
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.save(0, fresh, last=True)
            return 0, fresh
        header, arrays = read_archive(self.path)
        wanted = self._arrays(fresh)
        added = _ADDED_IN_FORMAT_4 if header["format_version"] < 4 else ()
        kept = [name for name in wanted if name not in added]
        if header["format_version"] < 3 and len(arrays) == len(kept):
            arrays = dict(zip(kept, arrays.values(), strict=True))  # other names, in this order
        arrays = {name: wanted[name] for name in added if name in wanted} | arrays
        odd = difference(header, self.header)
        if odd or header.get("kind") != self.header["kind"] or _kinds(wanted) != _kinds(arrays):
            raise ValueError(
                f"the checkpoint {self.path} belongs to a run with another key, model or settings "
                f"({odd or 'what is recorded'} differs); choose another path, or delete it to "
                "start again"
            )
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.part"):
            draft.unlink(missing_ok=True)  # left by a run that was killed while it saved

        def restored(like: Any, array: Any) -> Any:
            if is_key(like):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            return array

        stored = jax.tree.unflatten(jax.tree.structure(fresh), map(arrays.get, wanted))
        return header["done"], jax.tree.map(restored, fresh, stored)

    def save(self, done: int, state: PyTree, *, last: bool) -> None:
        due = last or time.monotonic() - self.saved_at >= self.seconds
        if self.path is not None and due and jax.process_index() == 0:
            write_archive(self.path, self.header | {"done": done}, self._arrays(state))
            self.saved_at = time.monotonic()

    def _arrays(self, state: PyTree) -> dict[str, Any]:
        leaves = map(plain, jax.tree.leaves(state))
        return dict(zip(_names(state, self.layout), leaves, strict=True))


def _kinds(arrays: dict[str, Any]) -> dict[str, tuple]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
