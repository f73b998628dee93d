"""What a value holds and what its functions read, as text by which two can be compared."""

import dataclasses
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

Entries = Iterator[tuple[str, str]]
_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})
_SCALARS = int | float | complex | str | np.generic


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def digest(leaf: Any) -> bytes:
    """Of an array, a number or a text. Equal values agree, whatever their precision."""
    values = np.asarray(plain(leaf))
    if values.dtype.kind in "USOVMm":
        return hashlib.sha256(str(values.tolist()).encode()).digest()
    return hashlib.sha256(values.astype(np.result_type(values, np.float64)).tobytes()).digest()


def contents(value: Any) -> dict[str, str]:
    """Each class, array and setting under its path; of a function, its code and what that reads."""
    return dict(_Walk().entries("", value))


def _is_library(item: Any) -> bool:
    """Its code changes with upgrades, and its globals are not the user's settings."""
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    name = name or "builtins"
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    is_ours = name.partition(".")[0] == __name__.partition(".")[0]
    is_installed = path.startswith(_INSTALLED) and name != "__main__"
    return is_ours or is_installed or name in sys.builtin_module_names


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _code_digest(code: CodeType) -> str:
    def constant(item: Any) -> Any:
        return sorted(map(repr, item)) if isinstance(item, frozenset) else item

    parts = [
        (
            each.co_code,
            each.co_names,
            [constant(c) for c in each.co_consts if not inspect.iscode(c)],
        )
        for each in _codes(code)
    ]
    return digest(repr(parts)).hex()[:16]


class _Walk:
    def __init__(self) -> None:
        # Objects that may hold themselves, kept alive so that their ids stay theirs.
        self.seen: dict[int, Any] = {}

    def entries(self, name: str, value: Any, used: frozenset[str] = frozenset()) -> Entries:
        """`used` are the names in the code that reads this value: the attributes that matter."""
        if isinstance(value, jax.core.Tracer):
            return
        if isinstance(value, jax.Array | np.ndarray):
            yield name, f"{value.shape} {digest(value).hex()[:16]}"
        elif value is None or isinstance(value, _SCALARS):
            yield name, str(value)
        elif isinstance(value, tuple):
            yield name, f"{len(value)} items"
            yield from self._items(name, dict(enumerate(value)), used)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            yield name, type(value).__name__
            yield from self._record(name, value, used)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            yield from self._object(name, value, used)

    def _items(self, name: str, items: dict, used: frozenset[str]) -> Entries:
        for key, item in items.items():
            yield from self.entries(f"{name}.{key}".lstrip("."), item, used)

    def _record(self, name: str, value: Any, used: frozenset[str]) -> Entries:
        if hasattr(value, "unwrapped"):
            yield from self.entries(f"{name}.wraps", value.unwrapped(), used)
            return
        fields = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
        yield from self._items(name, fields, used)
        if callable(value) and not _is_library(type(value)):
            yield from self.entries(f"{name}.call", vars(type(value)).get("__call__"))

    def _object(self, name: str, value: Any, used: frozenset[str]) -> Entries:
        if isinstance(value, dict):
            if name:  # a release may give a run further inputs
                yield name, f"keys {sorted(map(str, value))}"
            yield from self._items(name, value, used)
        elif isinstance(value, list):
            yield from self.entries(name, tuple(value), used)
        elif isinstance(value, functools.partial):
            function = getattr(value.func, "fun", value.func)  # JAX's Partial may wrap it
            parts = {"function": function, "arguments": value.args, "keywords": value.keywords}
            yield from self._items(name, parts, used | _names_in(function))
        elif isinstance(value, MethodType):
            parts = {"function": value.__func__, "self": value.__self__}
            yield from self._items(name, parts, _names_in(value.__func__))
        elif isinstance(value, FunctionType):
            yield from self._function(name, value)
        elif isinstance(value, ModuleType | type):
            if not _is_library(value):
                yield from self._attributes(name, value, used)
        elif hasattr(value, "__wrapped__"):
            yield from self.entries(name, value.__wrapped__)
        elif not jax.tree_util.all_leaves([value]):
            yield from self.entries(name, tuple(jax.tree.leaves(value)), used)
        else:
            call = (
                None
                if _is_library(type(value))
                else inspect.getattr_static(value, "__call__", None)
            )
            yield from self._attributes(name, value, used | _names_in(call))
            if call is not None:
                yield from self.entries(f"{name}.call", call)

    def _attributes(self, name: str, value: Any, used: frozenset[str]) -> Entries:
        """Without running a property. Only data count of an object from a library."""
        found = {key: inspect.getattr_static(value, key, None) for key in sorted(used)}
        is_own = isinstance(value, ModuleType | type) or not _is_library(type(value))
        stored = getattr(value, "__dict__", {})
        kept = {k: v for k, v in found.items() if v is not None and (is_own or k in stored)}
        yield from self._items(name, kept, used)

    def _function(self, name: str, function: FunctionType) -> Entries:
        code, used, read = function.__code__, _names_in(function), {}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                read[key] = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        if _is_library(function):
            if "<locals>" not in function.__qualname__:
                yield name, function.__name__
                return
            # Only the numbers that it was made with, since its parts may change with an upgrade.
            inside = self._items(name, read, frozenset())
            yield from (pair for pair in inside if not pair[1].endswith((" items", "]")))
            return
        yield f"{name}.code ({sys.implementation.cache_tag})", _code_digest(code)
        read |= {key: function.__globals__[key] for key in sorted(used & set(function.__globals__))}
        read |= {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        yield from self._items(name, read, used)


def _names_in(function: Any) -> frozenset[str]:
    if not isinstance(function, FunctionType):
        return frozenset()
    return frozenset(name for code in _codes(function.__code__) for name in code.co_names)
