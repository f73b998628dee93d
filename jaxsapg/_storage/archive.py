"""The stored format: a NumPy `.npz` file of plain arrays, with a JSON header and no pickle."""

import json
import zipfile
from collections.abc import Collection, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.atomic import write_atomically
from jaxsapg._storage.paths import PathLike
from jaxsapg._version import __version__

# Format 2 added `Restoration.noise`. Format 3 gave arrays names that are not those of fields.
# Format 4 added two statuses, and to checkpoints `fields`, `readings` and two arrays.
# Format 5 added `Restoration.priors` and `PatchMixture`.
# Format 6 added `began_in` to checkpoints, since new runs measure a preconditioner.
# Format 7 gave checkpoints `settings` in place of a `fingerprint`, and added a status, a fit's
# prior, the results of studies, and `Restoration.findings`.
FORMAT_VERSION = 7
_HEADER = "header.json"


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    versions = {"jaxsapg": __version__} | {
        name: metadata.version(name) for name in ("jax", "numpy")
    }
    text = json.dumps({"format_version": FORMAT_VERSION, "versions": versions, **header}, indent=1)

    def write(file: Any) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    write_atomically({Path(path): write})


def read_archive(
    path: PathLike, only: Collection[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and all arrays or `only` those with these names."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} is in format {header['format_version']}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade jaxsapg"
                )
            return header, {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
                if name != _HEADER and (only is None or name.removesuffix(".npy") in only)
            }
    except (zipfile.BadZipFile, KeyError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or was not saved by jaxsapg ({error})") from error
