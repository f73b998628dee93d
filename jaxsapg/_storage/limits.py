"""Refusing a job that cannot fit, before any memory is spent on it."""

import errno
import math
import os
import shutil
from pathlib import Path

from jaxsapg._core.arrays import Shape, sides

MOST_VALUES = 2**27
# Beyond this, the list of tiles and their tasks alone would take gigabytes.
_MOST_VALUES_IN_PARTS = 2**40
# Peak memory of `restore` with total variation; docs/performance.md has the measurements.
_BYTES_PER_VALUE = 150


def physical_memory() -> float:
    """Bytes of memory that this machine or container has; infinite if it does not say."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def check_size(shape: Shape, cost: float = 1.0) -> None:
    """Raise MemoryError if a job on this grid, `cost` times the default's weight, is too large."""
    values, memory = math.prod(shape), physical_memory()
    needed = values * _BYTES_PER_VALUE * cost
    if values > MOST_VALUES or needed > memory:
        obstacle = (
            f"the limit is {MOST_VALUES:,} values"
            if values > MOST_VALUES
            else f"this machine has {memory / 1e9:.1f} GB"
        )
        raise MemoryError(
            f"restoring {sides(shape)} values would take about {needed / 1e9:,.1f} GB "
            f"of memory, and {obstacle}"
        )


def check_size_in_parts(shape: Shape, piece: Shape, itemsize: int) -> None:
    """The same for an array on disk, of which a whole `piece` must be decoded at once."""
    if math.prod(shape) > _MOST_VALUES_IN_PARTS:
        raise MemoryError(
            f"it has {sides(shape)} values, and even in parts the limit is "
            f"{_MOST_VALUES_IN_PARTS:,}"
        )
    # Several threads may each hold one.
    if (needed := math.prod(piece) * itemsize) > physical_memory() / 4:
        raise MemoryError(
            f"it is stored in pieces of {sides(piece)} values, or {needed / 1e9:,.1f} GB each; "
            "save it in tiles or smaller chunks"
        )


def check_room(folder: Path, needed: int) -> None:
    """Raise OSError if the folder's disk cannot take so many bytes, less those that it holds."""
    held = sum(path.stat().st_size for path in folder.glob("*.npz"))
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if needed - held > (free := shutil.disk_usage(nearest).free):
        reason = f"about {needed / 1e6:,.0f} MB are needed, and the disk has {free / 1e6:,.0f} free"
        raise OSError(errno.ENOSPC, reason, str(folder))


def how_many_fit(shape: Shape, cost: float) -> int:
    """Of jobs on this grid, in half of the memory; at least 1."""
    room = min(physical_memory(), 2**50) / 2
    return max(int(room / (math.prod(shape) * _BYTES_PER_VALUE * cost)), 1)
