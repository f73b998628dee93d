"""The folder for results: who may write to it, and putting the files there all at once."""

import contextlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxsapg._storage.interrupts import unbroken

OWN_SUFFIXES = {"FITS": ".fits", "NIfTI": ".nii", "MRC": ".mrc", "CSV": ".csv", "Zarr": ".zarr"}
_NAMES = (
    *("restored.tif", "restored.png", "std.tif", "outliers.tif"),
    *(f"restored{suffix}" for suffix in OWN_SUFFIXES.values()),
    *("report.html", "result.json"),
)
FOUND_PSF, SPIKES = "psf.tif", ("sources.tif", "sources.csv", "nonzero.tif", "nonzero.csv")
# Users' own files often have these names, so they count only where we write or wrote them.
_FURTHER = (FOUND_PSF, *SPIKES)
_DRAFTS = (".jaxsapg-", ".part")


def check_folder(
    folder: Path, inputs: list[Path], *, force: bool, further: Sequence[str] = ()
) -> None:
    """Fail now, not after the work is done, if the results could not or should not be written."""
    ours = (*further, *_earlier_names(folder))
    names = (*_NAMES, *(name for name in _FURTHER if name in ours))
    earlier = [folder / name for name in names if os.path.lexists(folder / name)]
    replaced = {path.resolve() for path in earlier}
    if clash := {p for p in map(Path.resolve, inputs) if replaced & {p, *p.parents}}:
        raise ValueError(f"the results would replace the input {clash.pop()}; choose another --out")
    if earlier and not force:
        raise ValueError(
            f"{earlier[0]} exists; pass --force to replace it, or choose another --out"
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        reason = "is not writable" if nearest.is_dir() else "is not a folder"
        raise ValueError(f"cannot write to {folder}: {nearest} {reason}; choose another --out")


@contextlib.contextmanager
def claimed(folder: Path, *, force: bool) -> Iterator[None]:
    """For this command alone. A folder that is made for it goes again if it stays empty."""
    lineage = (folder.absolute(), *folder.absolute().parents)
    made = list(itertools.takewhile(lambda path: not path.exists(), lineage))
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder) as is_locked:
        try:
            check_folder(folder, [], force=force)
            for left_by_a_kill in folder.glob("*".join(_DRAFTS)) if is_locked else ():
                shutil.rmtree(left_by_a_kill, ignore_errors=True)
            yield
        finally:
            with contextlib.suppress(OSError):
                for path in made:
                    path.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether the system can lock a folder. Such a lock ends when its process does."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_locked = True
        except BlockingIOError:
            raise ValueError(
                f"another jaxsapg is writing to {folder}; wait for it, or choose another --out"
            ) from None
        except OSError:  # as on NFS
            is_locked = False
        yield is_locked
    finally:
        os.close(handle)


@contextlib.contextmanager
def drafts_in(folder: Path, *, force: bool) -> Iterator[Path]:
    """A hidden folder, whose files then appear together. Those of an earlier run go."""
    with tempfile.TemporaryDirectory(_DRAFTS[1], _DRAFTS[0], folder) as hidden:
        try:
            yield (drafts := Path(hidden))
        except OSError as error:
            name = Path(error.filename).name if hidden in str(error.filename) else ""
            raise OSError(error.errno, error.strerror or str(error), str(folder / name)) from error
        with unbroken():
            # Not all that write there heed the lock.
            check_folder(folder, [], force=force, further=[path.name for path in drafts.iterdir()])
            earlier = _earlier_names(folder)
            for name in (*_NAMES, *_FURTHER):
                is_new = (drafts / name).exists()
                # A folder cannot be replaced in one step, so what was there leaves with the drafts.
                if (is_new or name in earlier) and os.path.lexists(folder / name):
                    (folder / name).replace(drafts / f"earlier-{name}")
                if is_new:
                    (drafts / name).replace(folder / name)


def _earlier_names(folder: Path) -> list[str]:
    """A `restored.fits` or the like may be the user's own, unless the summary lists it."""
    try:
        return list(json.loads((folder / "result.json").read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return ["std.tif", "outliers.tif"]
