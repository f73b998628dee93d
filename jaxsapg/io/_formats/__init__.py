"""The table of file formats. Each reader checks the size in the header before it decodes."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxsapg.io._formats import (
    arrays,
    czi,
    dicom,
    fits,
    hdf5,
    lif,
    mrc,
    nd2,
    nifti,
    pictures,
    raw,
    table,
    tiff,
    zarr,
)
from jaxsapg.io._image import Image

Write = Callable[[BinaryIO, Image], None]


class Format(NamedTuple):
    name: str
    read: Callable[[Path, str | None], Image]
    # Bytes that its files have, and where.
    signatures: dict[bytes, int]
    # For files that have none of them.
    suffixes: tuple[str, ...] = ()


_FORMATS = (
    Format("PNG", pictures.read, {b"\x89PNG": 0}),
    Format("JPEG", pictures.read, {b"\xff\xd8\xff": 0}),
    Format("WebP", pictures.read, {b"WEBPVP8": 8}),
    Format("BMP", pictures.read, {}, (".bmp",)),
    # Some DICOM files begin as a TIFF file does.
    Format("DICOM", dicom.read, {b"DICM": 128}, (".dcm",)),
    Format("TIFF", tiff.read, dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), 0)),
    Format("FITS", fits.read, {b"SIMPLE  =": 0}),
    Format("NPY", arrays.read_npy, {b"\x93NUMPY": 0}),
    Format("NPZ", arrays.read_npz, {b"PK\x03\x04": 0}),
    Format("MAT", arrays.read_mat, {b"MATLAB": 0}, (".mat",)),
    Format("HDF5", hdf5.read, {b"\x89HDF": 0}, (".h5", ".hdf5")),
    Format("CZI", czi.read, {b"ZISRAWFILE": 0}),
    Format("ND2", nd2.read, {b"\xda\xce\xbe\n": 0}, (".nd2",)),
    Format("LIF", lif.read, {}, (".lif", ".lof")),
    Format("NIfTI", nifti.read, {b"n+1\0": 344, b"n+2\0": 4}, (".nii", ".hdr")),
    Format("MRC", mrc.read, {b"MAP ": 208}, (".mrc", ".mrcs", ".map", ".rec", ".st")),
    Format("CSV", table.read, {}, (".txt", ".csv", ".tsv", ".dat", ".asc", ".xy")),
    Format("Zarr", zarr.read, {}),
    Format("RAW", raw.read, {}, raw.SUFFIXES),
)
LAZY_READERS = {"TIFF": tiff.read_lazily, "Zarr": zarr.read_lazily}
_BY_NAME = {kind.name: kind for kind in _FORMATS}
# With the format that an image must have come from, if its header is needed.
_WRITERS: dict[str, tuple[Write, str | None]] = {
    ".tif": (tiff.write, None),
    ".png": (pictures.write_png, None),
    ".fits": (fits.write, "FITS"),
    ".nii": (nifti.write, "NIfTI"),
    ".mrc": (mrc.write, "MRC"),
    ".csv": (table.write, "CSV"),
}


def format_of(path: Path) -> Format:
    """By the file's first bytes where that is possible, since names mislead."""
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        return _BY_NAME["Zarr" if is_zarr else "DICOM"]
    with path.open("rb") as file:
        start = file.read(352)
    if not start:
        raise ValueError("it is empty")
    if path.suffix.lower() in raw.SUFFIXES:  # most are TIFF files that begin with a thumbnail
        return _BY_NAME["RAW"]
    if is_packed := start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            start = packed.read(352)
    marked = (f for f in _FORMATS if any(start.startswith(*each) for each in f.signatures.items()))
    named = (f for f in _FORMATS if path.suffix.lower() in f.suffixes)
    if (kind := next(marked, None) or next(named, None)) is None:
        *others, last = _BY_NAME
        raise ValueError(f"it is not a {', '.join(others)} or {last} file")
    if is_packed and kind.name not in ("FITS", "NIfTI", "MRC"):
        raise ValueError("it is compressed with gzip; unpack it first")
    return kind


def writer_for(path: Path, image: Image) -> Write:
    suffix = path.suffix.lower().replace(".tiff", ".tif")
    fitting = {
        s: write for s, (write, source) in _WRITERS.items() if source in (None, image.format)
    }
    if suffix not in fitting:
        raise ValueError(
            f"this image can be written as {', '.join(fitting)}, .zarr, not as {path.name}"
        )
    return fitting[suffix]
