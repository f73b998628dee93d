"""Containers of plain arrays: NumPy's, MATLAB's and HDF5."""

import dataclasses
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import bare, choose_array, lettered, library
from jaxsapg.io._image import Image, stated_scales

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
        return _from_hdf5(path, name, is_matlab=True)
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


def read_hdf5(path: Path, name: str | None) -> Image:
    return _from_hdf5(path, name, is_matlab=False)


def _from_hdf5(path: Path, name: str | None, *, is_matlab: bool) -> Image:
    h5py, found = library("h5py", "hdf5"), {}

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (item.size or 0) > 1 and not item.is_scale:
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if item.dtype.kind in "biufcV" and not is_text and not key.startswith("#"):
                found[key] = item

    with h5py.File(path, "r") as file:
        file.visititems(note)
        data = found[choose_array(found, name and name.lstrip("/"))]
        check_size(data.shape)
        if is_matlab:
            return bare(data[()].T)
        image, labels = bare(data[()]), [axis.label.upper() for axis in data.dims]
        # Fiji's and ilastik's convention, in the order z, y, x.
        sizes = np.ravel(data.attrs.get("element_size_um", []))[::-1]
    if set(labels) <= set("TCZYX") and len(set(labels)) == len(labels):
        image = dataclasses.replace(image, axes=lettered(labels))
    elif len(sizes) == image.values.ndim == 3:
        image = dataclasses.replace(image, axes="ZYX")
    steps = {letter: (size, "µm") for letter, size in zip("XYZ", sizes, strict=False)}
    return dataclasses.replace(image, scales=stated_scales(**steps))
