"""Writing files so that each is either whole or absent."""

import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]


def _hidden(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def write_folder(path: Path, write: Callable[[Path], object]) -> None:
    """The same for a folder that does not exist yet."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; delete it, or choose another name")
    try:
        write(draft := _hidden(path))
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_atomically(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a hidden name, and rename them in order once all are complete."""
    drafts = {path: _hidden(path) for path in writers}
    try:
        for path, write in writers.items():
            with drafts[path].open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
