"""Saving a run as it goes, and resuming it."""

import glob
import hashlib
import os
import time
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsapg._storage.archive import read_archive, write_archive

T = TypeVar("T")


def _fingerprint(tree: PyTree) -> str:
    """Of the values alone, in any order, so that it outlives changes to how they are nested."""

    def digest(leaf: jax.Array) -> bytes:
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        values = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        return hashlib.sha256(values.astype(np.result_type(values, np.float64)).tobytes()).digest()

    return hashlib.sha256(b"".join(sorted(map(digest, jax.tree.leaves(tree))))).hexdigest()


def _by_path(tree: PyTree) -> dict[str, jax.Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        "state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in leaves
    }


class Checkpoint:
    """A file that holds how far a run has come and its state; with no path, nothing is kept."""

    def __init__(
        self, path: str | os.PathLike[str] | None, kind: str, identity: PyTree, seconds: float
    ):
        self.path, self.seconds = None if path is None else Path(path), seconds
        self.header = {"kind": f"checkpoint/{kind}", "fingerprint": path and _fingerprint(identity)}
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
        wanted = {name: (leaf.shape, leaf.dtype) for name, leaf in _by_path(fresh).items()}
        found = {name: (array.shape, array.dtype) for name, array in arrays.items()}
        if any(header.get(name) != value for name, value in self.header.items()) or wanted != found:
            raise ValueError(
                f"the checkpoint {self.path} belongs to a run with another key, model or settings; "
                "choose another path, or delete it to start again"
            )
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.part"):
            draft.unlink(missing_ok=True)  # left by a run that was killed while it saved
        return header["done"], jax.tree.unflatten(
            jax.tree.structure(fresh), map(arrays.get, wanted)
        )

    def save(self, done: int, state: PyTree, *, last: bool) -> None:
        due = last or time.monotonic() - self.saved_at >= self.seconds
        if self.path is not None and due and jax.process_index() == 0:
            write_archive(self.path, self.header | {"done": done}, _by_path(state))
            self.saved_at = time.monotonic()
