"""Paths, which may name one array in a file."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def split_name(path: PathLike) -> tuple[Path, str | None]:
    """The file, and the name after a colon of one array in it."""
    stem, _, name = os.fspath(path).rpartition(":")
    if stem and not Path(path).exists() and Path(stem).exists():
        return Path(stem), name
    return Path(path), None
