"""Reading and writing arrays that do not fit in memory, a block at a time."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.lazy import dask_array
from jaxsapg._storage.limits import check_size_in_parts

_CHUNK_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class _Stored:
    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


@dataclasses.dataclass(frozen=True)
class Mapped(_Stored):
    """An array at an offset in a file. It is mapped anew for each block, so no pages stay held."""

    path: Path
    offset: int

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        """Not through a mapping, where a full disk would kill the process."""
        starts = [part.indices(n)[0] for part, n in zip(index, self.shape, strict=True)]
        # The block lies in the file in runs, which begin at its last axis that is not whole.
        last = max((a for a, n in enumerate(self.shape) if values.shape[a] < n), default=0)
        values = np.ascontiguousarray(values, self.dtype)
        with self.path.open("r+b") as file:
            for run in np.ndindex(values.shape[:last]):
                first = np.add(starts, run + (0,) * (self.ndim - last))
                before = int(np.ravel_multi_index(first, self.shape))
                file.seek(self.offset + values.itemsize * before)
                file.write(values[run].data)


@dataclasses.dataclass(frozen=True)
class Decoded(_Stored):
    """An array whose blocks come from a function, which can be sent to another process."""

    read: Callable[[Any], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.read(index)


def on_demand(stored: Any, chunks: Shape | None = None) -> Any:
    """A Dask array, in multiples of the chunks in which it is stored."""
    check_size_in_parts(stored.shape, chunks or (), stored.dtype.itemsize)
    da = dask_array("reading a file in parts")
    sizes = da.core.normalize_chunks(
        "auto", stored.shape, _CHUNK_BYTES, stored.dtype, previous_chunks=chunks
    )
    empty = np.empty((0,) * stored.ndim, stored.dtype)
    return da.from_array(stored, sizes, name=False, meta=empty, inline_array=True)


def with_byte_ranges(chunks: Any) -> Any:
    """Zarr 3.5 asks a store for parts of a chunk, and tifffile's gives only whole ones."""
    import zarr.storage

    class Sliced(zarr.storage.WrapperStore):
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            whole = await super().get(key, prototype)
            if whole is None or byte_range is None:
                return whole
            return await zarr.storage.MemoryStore({key: whole}).get(key, prototype, byte_range)

    return Sliced(chunks)


def store(values: Any, target: Any, *, is_shared: bool) -> None:
    """From this process's threads. `is_shared` means that blocks share chunks of the target."""
    dask_array().store(values.astype(target.dtype), target, lock=is_shared, scheduler="threads")
