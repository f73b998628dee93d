"""Keeping traced programs between runs. JAX's own cache saves only their compilation."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import optax

from jaxsapg._core.compiling import compile_ahead, filter_jit, jit
from jaxsapg._storage.atomic import write_atomically

_folders: list[Path] = []
_loaded: dict[Path, Callable[..., Any]] = {}
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@contextlib.contextmanager
def programs_in(folder: Path) -> Iterator[None]:
    """Only for callers that run the library's code alone: no other is in a program's name."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


def forget_programs() -> None:
    """Those in memory. They are read again when they are needed."""
    _loaded.clear()


def kept_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`filter_jit`, for a function that returns arrays in plain tuples and dicts."""
    return _Kept(function)


class _Kept:
    def __init__(self, function: Callable[..., Any]):
        self._function, self._jitted, self._lock = function, filter_jit(function), threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        program, given = self._chosen(arguments)
        return program(*given)

    def compile_ahead(self, *arguments: Any) -> None:
        program, given = self._chosen(arguments)
        compile_ahead(program, *given)

    def _chosen(self, arguments: tuple) -> tuple[Callable[..., Any], Sequence[Any]]:
        if not _folders:
            return self._jitted, arguments
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        kinds = [jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]
        if " at 0x" in (text := repr((self._function.__name__, structure, kinds))):
            return self._jitted, arguments  # an address would name another thing in another run

        def flat(*given: Any) -> Any:
            rest = iter(given)
            filled = [next(rest) if eqx.is_array(leaf) else leaf for leaf in leaves]
            return self._function(*jax.tree.unflatten(structure, filled))

        name = hashlib.sha256(f"{text}{_code()}{jax.config.values}".encode()).hexdigest()
        with self._lock:
            if (program := _loaded.get(path := _folders[-1] / f"{name}.program")) is None:
                program = _loaded[path] = jit(_program(path, flat, arrays).call)
        return program, arrays


def _program(path: Path, flat: Callable[..., Any], arrays: list[Any]) -> jax.export.Exported:
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    checksum, body = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(body).digest():
        body = bytes(jax.export.export(jax.jit(flat))(*arrays).serialize())
        with contextlib.suppress(OSError):  # it only saves time
            write_atomically({path: lambda file: file.write(hashlib.sha256(body).digest() + body)})
    # Also the first time, so that JAX's cache sees the same program in every run.
    return jax.export.deserialize(bytearray(body))


@functools.cache
def _code() -> str:
    """Stands for all that a trace depends on, beside its arguments and JAX's settings."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return repr((source, [each.__version__ for each in (jax, eqx, optax)], jax.default_backend()))
