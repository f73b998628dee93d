"""Sharing a CPU's cores between Python, XLA and OpenBLAS."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_LOCK = threading.Lock()
_limit = contextlib.ExitStack()
_holders = 0


def as_here(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, to which JAX does not hand on this one's precision and device."""
    config: Any = jax.config
    is_double, device = config.jax_enable_x64, config.jax_default_device

    def call(*arguments: Any) -> T:
        with jax.enable_x64(is_double), jax.default_device(device):
            return function(*arguments)

    return call


def in_threads(function: Callable[[Any], T], items: Sequence[Any], at_once: bool) -> list[T]:
    """The results for all items. What is traced cannot be found `at_once`."""
    if not at_once or len(items) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor() as threads:
        return list(threads.map(as_here(function), items))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After even a tiny product, OpenBLAS's idle threads spin on the cores that XLA needs.

    The limit is the whole process's, so the last block to end lifts it.
    """
    global _holders
    with _LOCK:
        if not _holders:
            _limit.enter_context(_openblas().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _limit.close()


@functools.cache
def _openblas() -> Any:
    import scipy.linalg  # noqa: F401 - XLA's LAPACK is SciPy's, and only what is loaded is found
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(internal_api="openblas")
