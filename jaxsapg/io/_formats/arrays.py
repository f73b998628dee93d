"""Containers of plain arrays: NumPy's and MATLAB's."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats import hdf5
from jaxsapg.io._formats.common import bare, choose_array
from jaxsapg.io._image import Image

_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _npy_stream(file: IO[bytes]) -> Image:
    reader = np.lib.format
    first_version = reader.read_magic(file) == (1, 0)
    header = reader.read_array_header_1_0 if first_version else reader.read_array_header_2_0
    check_size(header(file)[0])
    file.seek(0)
    return bare(reader.read_array(file, allow_pickle=False))


def read_npy(path: Path, _: str | None) -> Image:
    with path.open("rb") as file:
        return _npy_stream(file)


def read_npz(path: Path, name: str | None) -> Image:
    with zipfile.ZipFile(path) as archive:
        names = [member[:-4] for member in archive.namelist() if member.endswith(".npy")]
        with archive.open(f"{choose_array(names, name)}.npy") as file:
            return _npy_stream(file)


def read_mat(path: Path, name: str | None) -> Image:
    from scipy import io

    if io.matlab.matfile_version(path)[0] > 1:
        return bare(hdf5.read(path, name).values.T)
    found = {
        key: (shape, kind)
        for key, shape, kind in io.whosmat(path)
        if kind in _MATLAB_TYPES and max(shape) > 1
    }
    shape, kind = found[name := choose_array(found, name)]
    check_size(shape)
    values = np.asarray(io.loadmat(path, variable_names=[name])[name])
    # MATLAB stores doubles that are whole numbers in the smallest integer type that holds them.
    return bare(values.astype(_MATLAB_TYPES[kind]) if values.dtype.kind in "iu" else values)
