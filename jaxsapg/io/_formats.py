"""One decoder for each file format. Each checks the size in the header before it decodes."""

import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxsapg._storage.limits import MOST_VALUES, check_size
from jaxsapg.io._text import read_table

_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")


class Decoded(NamedTuple):
    values: np.ndarray
    # One letter for each axis, as for `Image`; None if the format does not name its axes.
    axes: str | None = None
    # The last channel is opacity.
    has_alpha: bool = False
    spacing: dict[str, float] | None = None


def _with_pillow(path: Path, _: str | None) -> Decoded:
    from PIL import Image, ImageOps

    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            opened = Image.open(path)
        except Image.DecompressionBombError:
            raise MemoryError(f"it has more pixels than the limit of {MOST_VALUES:,}") from None
        with opened:
            check_size((opened.height, opened.width, len(opened.getbands())))
            if opened.format == "PNG" and _is_deep_multichannel_png(path):
                import imagecodecs  # Pillow would keep only 8 of the 16 bits

                values = imagecodecs.png_decode(path.read_bytes())
                return Decoded(values, "YXC", values.shape[-1] in (2, 4))
            picture = ImageOps.exif_transpose(opened)
            if picture.mode not in ("1", "L", "LA", "RGB", "RGBA", "F", "I", "I;16", "I;16B"):
                picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
            values = np.asarray(picture)
    return Decoded(values, "YXC"[: values.ndim], picture.mode.endswith("A"))


def _is_deep_multichannel_png(path: Path) -> bool:
    with path.open("rb") as file:
        bit_depth, colour_type = file.read(26)[24:]
    return bit_depth == 16 and colour_type != 0


def _tiff(path: Path, _: str | None) -> Decoded:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("the TIFF file holds no image")
        series, page = tiff.series[0], tiff.series[0].keyframe
        # Pages written one at a time each make a series of their own.
        pages = [s for s in tiff.series if s.shape == series.shape]
        stacked = len(pages) > 1 and not tiff.is_ome
        check_size((len(pages), *series.shape) if stacked else series.shape)
        values = np.stack([s.asarray() for s in pages]) if stacked else series.asarray()
        named = "?" * stacked + series.axes
        axes = "".join({"S": "C", "Q": "?", "I": "?"}.get(letter, letter) for letter in named)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            colours = np.asarray(page.colormap)
            colours = colours if colours.max() < 256 else colours >> 8
            return Decoded(colours.T.astype(np.uint8)[values], axes + "C")
        is_colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
        if not is_colour and "S" in named and not any(page.extrasamples):
            axes = "".join("?" if old == "S" else new for old, new in zip(named, axes, strict=True))
        has_alpha = named.endswith("S") and len(page.extrasamples) == 1 and page.extrasamples[0] > 0
        return Decoded(values, axes, has_alpha, _tiff_spacing(tiff, page))


def _tiff_spacing(tiff: Any, page: Any) -> dict[str, float] | None:
    if tiff.is_ome:
        from xml.etree import ElementTree

        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        stated = {} if pixels is None else pixels.attrib
        if len({stated.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}) == 1:
            return {a: float(stated[key]) for a in "ZYX" if (key := f"PhysicalSize{a}") in stated}
    elif tiff.is_imagej and "spacing" in tiff.imagej_metadata:
        across, down = page.resolution
        return {"Z": float(tiff.imagej_metadata["spacing"]), "Y": 1 / down, "X": 1 / across}
    return None


def _npy_stream(file: IO[bytes]) -> np.ndarray:
    reader = np.lib.format
    first_version = reader.read_magic(file) == (1, 0)
    header = reader.read_array_header_1_0 if first_version else reader.read_array_header_2_0
    check_size(header(file)[0])
    file.seek(0)
    return reader.read_array(file, allow_pickle=False)


def _npy(path: Path, _: str | None) -> Decoded:
    with path.open("rb") as file:
        return Decoded(_npy_stream(file))


def _choose(names: Iterable[str], wanted: str | None) -> str:
    names = list(names)
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        raise ValueError(
            f"it holds the arrays {', '.join(names) or '(none)'}; choose one by adding its name to "
            "the path, as in data.npz:NAME"
        )
    return wanted


def _npz(path: Path, name: str | None) -> Decoded:
    with zipfile.ZipFile(path) as archive:
        names = [member[:-4] for member in archive.namelist() if member.endswith(".npy")]
        with archive.open(f"{_choose(names, name)}.npy") as file:
            return Decoded(_npy_stream(file))


def _mat(path: Path, name: str | None) -> Decoded:
    from scipy import io

    if io.matlab.matfile_version(path)[0] > 1:
        raise ValueError("MATLAB's version 7.3 format is not supported; save it with '-v7'")
    shapes = {key: shape for key, shape, kind in io.whosmat(path) if kind != "char"}
    name = _choose((key for key, shape in shapes.items() if max(shape) > 1), name)
    check_size(shapes[name])
    return Decoded(np.asarray(io.loadmat(path, variable_names=[name])[name]))


def _fits(path: Path, name: str | None) -> Decoded:
    try:
        from astropy.io import fits
    except ImportError:
        raise ValueError("reading FITS needs Astropy: pip install 'jaxsapg[fits]'") from None
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        images = {unit.name: unit for unit in reversed(units) if unit.is_image and unit.shape}
        unit = images[_choose(list(images)[-1:] if name is None else images, name)]
        check_size(unit.shape)
        return Decoded(np.array(unit.data))


def _table(path: Path, _: str | None) -> Decoded:
    check_size((path.stat().st_size // 16,))
    return Decoded(read_table(path), "YX")


Decoder = Callable[[Path, str | None], Decoded]
_SIGNATURES: dict[tuple[bytes, ...], Decoder] = {
    (b"\x89PNG", b"\xff\xd8\xff"): _with_pillow,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff,
    (b"\x93NUMPY",): _npy,
    (b"PK\x03\x04",): _npz,
    (b"MATLAB",): _mat,
    (b"SIMPLE  =",): _fits,
}


def decoder_for(path: Path) -> Decoder:
    """By the file's first bytes, since names mislead."""
    with path.open("rb") as file:
        start = file.read(16)
    for signatures, decoder in _SIGNATURES.items():
        if start.startswith(signatures):
            return decoder
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return _table
    raise ValueError(
        "it is empty"
        if not start
        else "it is not a PNG, JPEG, TIFF, NPY, NPZ, MAT, FITS or CSV file"
    )
