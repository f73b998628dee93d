"""Writing files so that each is either whole or absent."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]


def write_atomically(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a hidden name, and rename them in order once all are complete."""
    drafts = {path: path.with_name(f".{path.name}.{secrets.token_hex(4)}.part") for path in writers}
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
