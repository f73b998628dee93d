"""Everyday pictures, through Pillow."""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._core.pictures import png
from jaxsapg._storage.limits import MOST_VALUES, check_size
from jaxsapg.io._formats.common import choose_series
from jaxsapg.io._formats.tone import declared_gamma
from jaxsapg.io._image import Image

ORIENTATION = 274
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "F", "I", "I;16", "I;16B")
# The signature and the chunk IHDR.
_PNG_START = 33


def read(path: Path, name: str | None) -> Image:
    import PIL.Image

    try:
        opened: Any = PIL.Image.open(path)
    except PIL.Image.DecompressionBombError:
        raise MemoryError(f"it has more pixels than the limit of {MOST_VALUES:,}") from None
    with opened:
        check_size((opened.height, opened.width, len(opened.getbands())))
        # A camera's JPEG may carry a preview as a second frame.
        if opened.format in ("PNG", "WEBP"):
            opened.seek(choose_series([""] * opened.n_frames, name))
        if opened.format == "PNG" and _needs_libpng(path):
            import imagecodecs

            values = imagecodecs.png_decode(path.read_bytes())
        else:
            values = plain_pixels(opened)
        exif, icc = opened.getexif(), opened.info.get("icc_profile")
        orientation = exif.pop(ORIENTATION, 1)
        header = {"exif": exif.tobytes() if exif else None, "icc": icc}
        header["dpi"], gamma = opened.info.get("dpi"), declared_gamma(opened.info, exif)
    values, opaque = upright(values, orientation, 0, 1), None
    if values.ndim == 3 and values.shape[-1] in (2, 4):
        values, opaque = values[..., :-1], values[..., -1] > 0
    return Image(
        values,
        "YXC"[: values.ndim],
        opaque=opaque,
        gamma=gamma,
        is_colour=values.ndim == 3,
        header=header,
    )


def plain_pixels(picture: Any) -> np.ndarray:
    """Grey or RGB, and then any opacity."""
    if picture.mode not in _PLAIN_MODES:
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    values = np.asarray(picture)
    if (key := picture.info.get("transparency")) is None or picture.mode.endswith("A"):
        return values
    # One grey or colour stands for transparency.
    shown = np.atleast_3d(values != (bool(key) if picture.mode == "1" else key)).any(-1)
    return np.dstack([values, shown])


def _needs_libpng(path: Path) -> bool:
    """Pillow keeps 8 of a colour's 16 bits, and does not scale a transparent grey of 2 or 4."""
    with path.open("rb") as file:
        bit_depth, colour_type = file.read(26)[24:]
    return bit_depth == 16 if colour_type else bit_depth in (2, 4)


def upright(values: np.ndarray, orientation: int, down: int, across: int) -> np.ndarray:
    """As TIFF's and EXIF's tag for the orientation, 1 to 8, says that it is to be shown."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(down, across)
    flips = {down: orientation in (3, 4, 7, 8), across: orientation in (2, 3, 6, 7)}
    return np.flip(values, tuple(axis for axis, is_flipped in flips.items() if is_flipped))


def colour_profile(image: Image) -> bytes | None:
    """Unless the pixels were converted from the colour space that it describes."""
    profile = image.header.get("icc")
    return (
        profile if profile and profile[16:20] == (b"RGB " if image.is_colour else b"GRAY") else None
    )


def write_png(file: BinaryIO, image: Image) -> None:
    values = image.values
    if values.dtype not in (np.uint8, np.uint16) or values.shape[2:] not in ((), (3,)):
        raise ValueError("PNG holds one grey or RGB plane of 8 or 16 bits; write a .tif instead")
    chunks = []
    if profile := colour_profile(image):
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(profile))
    if exif := image.header.get("exif"):
        chunks.append(b"eXIf" + exif.removeprefix(b"Exif\0\0"))
    if dpi := image.header.get("dpi"):
        chunks.append(b"pHYs" + struct.pack(">IIB", *(round(n / 0.0254) for n in dpi), 1))
    if image.opaque is not None and not image.opaque.all():
        opaque = np.broadcast_to(image.opaque, values.shape)
        alpha = np.atleast_3d(opaque).all(-1) * np.iinfo(values.dtype).max
        values = np.dstack([values, alpha]).astype(values.dtype)
    # Pillow, which would add these, cannot write 16 bits of colour.
    added = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    encoded = png(np.atleast_2d(values))
    file.writelines([encoded[:_PNG_START], *added, encoded[_PNG_START:]])
