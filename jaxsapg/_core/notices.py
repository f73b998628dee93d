"""Our own warnings, which a caller within the library can hold back.

`warnings.catch_warnings` would do that for all threads, and two at once can leave it in force.
"""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_HOLDERS: ContextVar[tuple[tuple[type[Warning], list[str]], ...]] = ContextVar("held", default=())


@contextlib.contextmanager
def held_warnings(category: type[Warning]) -> Iterator[list[str]]:
    """A list that takes the texts of this thread's warnings of a category, in their place."""
    texts: list[str] = []
    token = _HOLDERS.set(((category, texts), *_HOLDERS.get()))
    try:
        yield texts
    finally:
        _HOLDERS.reset(token)


def warn(text: str, category: type[Warning]) -> None:
    """From the line that called the caller of this."""
    for held, texts in _HOLDERS.get():
        if held is category:
            texts.append(text)
            return
    warnings.warn(text, category, stacklevel=3)
