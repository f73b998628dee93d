"""Making sure that one Ctrl-C ends the command, and at no moment that would lose a file."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

INTERRUPTED = 128 + signal.SIGINT
# The time that the main thread gets to tidy up.
_GRACE_SECONDS = 2.0
_UNBROKEN = threading.Lock()


def end_on_interrupt() -> None:
    """For the whole process, from a thread of its own.

    Python notices a signal only once XLA returns, and drops it within a callback of JAX's.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while reader.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(_GRACE_SECONDS)
            with _UNBROKEN:
                exit_at_once(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def exit_at_once(status: int) -> NoReturn:
    """Python's own exit would wait for XLA's threads, or free the memory that they work in."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


@contextlib.contextmanager
def unbroken() -> Iterator[None]:
    """A Ctrl-C takes effect only at the end of this."""
    is_main, heard = threading.current_thread() is threading.main_thread(), []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True)) if is_main else None
    try:
        with _UNBROKEN:
            yield
    finally:
        if is_main:
            signal.signal(signal.SIGINT, before)
    if heard:
        signal.raise_signal(signal.SIGINT)
