"""Saving a run as it goes, and resuming it."""

import contextlib
import contextvars
import glob
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from jaxsapg._core.contents import is_key, plain
from jaxsapg._storage.archive import FORMAT_VERSION, read_archive, write_archive
from jaxsapg._storage.identity import Inputs, difference, fingerprint_of, identity_of
from jaxsapg._storage.paths import PathLike

T = TypeVar("T")
Layout = Callable[[Any], dict[str, Any]]
# A run that was saved without these takes them from a fresh start.
_ADDED_IN_FORMAT_4 = ("awaited", "watched")
# While a resumed study is traced: the format whose defaults its finished replicates had.
_STUDY_BEGAN_IN = contextvars.ContextVar("study_began_in", default=FORMAT_VERSION)


def _names(state: T, layout: Layout) -> list[str]:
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


@contextlib.contextmanager
def defaults_of(version: int) -> Iterator[None]:
    """Within this, new runs take the defaults that went with that format."""
    token = _STUDY_BEGAN_IN.set(version)
    try:
        yield
    finally:
        _STUDY_BEGAN_IN.reset(token)


class Checkpoint:
    """A file that holds how far a run has come and its state; with no path, nothing is kept.

    Attributes:
        began_in: The format that was current when the run began.
        settings: What it had resolved by then; None for a new run, and before format 7.
    """

    def __init__(self, path: PathLike | None, kind: str, seconds: float):
        self.path, self.seconds = None if path is None else Path(path), seconds
        exists = self.path is not None and self.path.exists()
        self._found, self._arrays = read_archive(self.path) if self.path and exists else ({}, {})
        version = self._found.get("format_version", _STUDY_BEGAN_IN.get())
        self.began_in: int = self._found.get("began_in", version)
        self.settings: Any = self._found.get("settings")
        self._header: dict[str, Any] = {"kind": f"checkpoint/{kind}", "began_in": self.began_in}
        self._saved_at = time.monotonic()

    def earlier_condition(self, model: Any, sampler: Any, condition: Any) -> Any:
        """How a run that began before format 7 was preconditioned, which its arrays show."""
        if not condition or self.began_in < 6 or not sampler.is_preconditioned:
            return False
        if not self._found or model.has_structure:
            return model.preconditioner(dense=False) or "probed"
        square = (math.prod(model.shape),) * 2
        bases = (array for name, array in self._arrays.items() if name.startswith("basis"))
        return "tabulated" if any(array.shape[-2:] == square for array in bases) else "probed"

    def identify(self, given: Inputs, settings: Any, earlier: Inputs) -> None:
        """Refuse the file of another run. `earlier` are the inputs as formats before 7 had them."""
        if self.path is None:
            return
        own = identity_of(given)
        self._header |= own | {"settings": settings}
        if self._found and self._found["format_version"] < 7:
            own = identity_of(earlier) | {"fingerprint": fingerprint_of(earlier.values)}
        if self._found and self._found.get("kind") != self._header["kind"]:
            raise self._refusal("the kind of run")
        if self._found and (odd := difference(self._found, own)):
            raise self._refusal(odd)

    def resume(self, fresh: T, layout: Layout) -> tuple[int, T]:
        """The work done and the state; for a new file 0 and `fresh`, which is saved at once.

        `layout` arranges all the leaves of a state under the names that they are stored by.
        """
        self._layout = layout
        if self.path is None:
            return 0, fresh
        if not self._found:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.save(0, lambda: fresh, last=True)
            return 0, fresh
        version, arrays, wanted = self._found["format_version"], self._arrays, self._named(fresh)
        added = _ADDED_IN_FORMAT_4 if version < 4 else ()
        kept = [name for name in wanted if name not in added]
        if version < 3 and len(arrays) == len(kept):
            arrays = dict(zip(kept, arrays.values(), strict=True))  # other names, in this order
        arrays = {name: wanted[name] for name in added if name in wanted} | arrays
        if _kinds(wanted) != _kinds(arrays):
            raise self._refusal("what is recorded")
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.part"):
            draft.unlink(missing_ok=True)  # left by a run that was killed while it saved

        def restored(like: Any, array: Any) -> Any:
            if is_key(like):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            return array

        stored = jax.tree.unflatten(jax.tree.structure(fresh), map(arrays.get, wanted))
        self._arrays = {}
        return self._found["done"], jax.tree.map(restored, fresh, stored)

    def save(self, done: int, state: Callable[[], PyTree], *, last: bool) -> None:
        due = last or time.monotonic() - self._saved_at >= self.seconds
        if self.path is not None and due and jax.process_index() == 0:
            write_archive(self.path, self._header | {"done": done}, self._named(state()))
            self._saved_at = time.monotonic()

    def _named(self, state: PyTree) -> dict[str, Any]:
        leaves = map(plain, jax.tree.leaves(state))
        return dict(zip(_names(state, self._layout), leaves, strict=True))

    def _refusal(self, odd: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to a run with another key, model or settings "
            f"({odd} differs); choose another path, or delete it to start again"
        )


def _kinds(arrays: dict[str, Any]) -> dict[str, tuple]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
