"""Bounding the compiled code that a process gathers, as it restores images of many shapes."""

import contextlib
import gc
from collections.abc import Iterator
from contextvars import ContextVar

import equinox as eqx
import jax
from jax.extend.backend import get_backend

from jaxsapg._storage.programs import forget_programs

# On a CPU each takes about 3 MB and 70 memory mappings, of which Linux allows a process 65,530.
# One restoration needs from 8 to 60 of them.
MOST_PROGRAMS = 300
_IS_COUNTING = ContextVar("is_counting", default=False)
_added = 0


@contextlib.contextmanager
def bounded_compilation() -> Iterator[None]:
    """Counts the programs that are compiled within it, and first drops all if they are too many.

    JAX can forget only all programs at once. Those of the user never cause that.
    """
    global _added
    if _IS_COUNTING.get():
        yield
        return
    if _added > MOST_PROGRAMS:
        _added = 0
        forget_programs()
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()
    token, before = _IS_COUNTING.set(True), len(get_backend().live_executables())
    try:
        yield
    finally:
        _IS_COUNTING.reset(token)
        _added += max(len(get_backend().live_executables()) - before, 0)
