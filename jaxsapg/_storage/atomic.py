"""Writing files so that each is either whole or absent."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]


def _hidden(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A failed write names no file, or else the draft."""
    try:
        yield
    except OSError as error:
        if error.filename and f".{path.name}." not in str(error.filename):
            raise
        reason = error.strerror or f"only a part could be written ({error}); is the disk full?"
        raise OSError(error.errno, reason, str(path)) from error


def write_folder(path: Path, write: Callable[[Path], object]) -> None:
    """The same for a folder that does not exist yet."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; delete it, or choose another name")
    try:
        with _naming(path):
            write(draft := _hidden(path))
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_atomically(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a hidden name, and rename them in order once all are complete."""
    drafts = {path: _hidden(path) for path in writers}
    try:
        for path, write in writers.items():
            with _naming(path), drafts[path].open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
