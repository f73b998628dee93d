"""Images from files and to files, in their own units and depth."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.notices import held_warnings, warn
from jaxsapg._storage.atomic import write_atomically, write_folder
from jaxsapg._storage.paths import PathLike, split_name
from jaxsapg.io._complaints import complaints
from jaxsapg.io._formats import LAZY_READERS, Format, format_of, writer_for, zarr
from jaxsapg.io._formats.common import ReadWarning, listed, no_data_places
from jaxsapg.io._image import Image

__all__ = ["ReadWarning", "read_image", "write_image"]


def read_image(path: PathLike, *, lazy: bool | None = False) -> Image:
    """Read a picture, stack or signal, in any of the formats that the manual lists.

    A palette is looked up, a picture is turned upright, CMYK and Lab become RGB, and a colour image
    whose channels are all equal becomes grey. In a file with several arrays, series or extensions,
    name one after a colon: `data.npz:blurred`, `frame.fits:SCI,2`.

    With `lazy`, the values of a TIFF or Zarr file are a Dask array, of any size, which reads only
    the parts that are used. None does that only if the file is too large to be restored whole.

    Raises:
        ValueError: If the file is damaged or of another kind, or needs an extra.
        MemoryError: If its header states a size that `restore` could not handle.

    Warns:
        ReadWarning: If a part of the file was left out, or the library that decodes it complained.
    """
    file, name = split_name(path)
    try:
        with held_warnings(ReadWarning) as doubts, complaints() as heard:
            kind = format_of(file)
            image = _read(kind, file, name, lazy)
    except MemoryError as error:
        raise MemoryError(f"{file} is too large: {error}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # each decoding library has exceptions of its own for damaged input
        reason = str(error) or "it is damaged or cut short"
        raise ValueError(f"cannot read {file}: {reason}") from error
    if image.values.dtype.kind not in "biuf":
        raise ValueError(f"{file} holds {image.values.dtype}, not real numbers")
    if heard:
        doubts.append(
            f"The {kind.name} library complained, so a part of the file may be missing or wrong: "
            f"{listed(heard, 3)}. Compare the data with what the program that wrote them shows."
        )
    for text in dict.fromkeys(doubts):
        warn(text, ReadWarning)
    return _tidied(dataclasses.replace(image, format=image.format or kind.name))


def _read(kind: Format, file: Path, name: str | None, lazy: bool | None) -> Image:
    in_parts, formats = LAZY_READERS.get(kind.name), " and ".join(LAZY_READERS)
    if not lazy:
        try:
            return kind.read(file, name)
        except MemoryError as error:
            if lazy is not None or in_parts is None:
                cure = "Pass lazy=True" if in_parts else f"Only {formats} can be read in parts"
                raise MemoryError(f"{error}. {cure}") from None
    if in_parts is None:
        raise ValueError(f"only {formats} can be read in parts")
    return in_parts(file, name)


def write_image(path: PathLike, values: ArrayLike, *, like: Image) -> None:
    """Write an array with the shape of `like.values`, and with what places that image in the world.

    The suffix chooses the format. `.tif` takes any image, and `.png` one plane of 8 or 16 bits.
    `.fits`, `.nii`, `.mrc` and `.csv` take one that was read from that format, and keep its header.
    `.zarr` takes any image, and makes a new folder. All but PNG hold floats: of 32 bits, or where
    those would spoil the values and the format has them, of 64. The file appears only once it is
    complete. A Dask array goes to TIFF and Zarr a block at a time.

    Values that are NaN, masked or `like.no_data` are marked as no data, in the format's own way.
    `like.opaque` is not applied, since a restoration fills in those pixels.
    """
    file = Path(path)
    in_blocks = is_lazy(values) and file.suffix.lower() in (".tif", ".tiff", ".zarr")
    array: Any = values if in_blocks or np.ma.isMaskedArray(values) else np.asarray(values)
    if array.shape != like.values.shape:
        raise ValueError(f"the values have shape {array.shape}, and `like` has {like.values.shape}")
    gaps = np.ma.getmask(array) | no_data_places(array := _unmasked(array), like.no_data)
    image = dataclasses.replace(
        like,
        values=array,
        opaque=~gaps,
        scales={letter: each for letter, each in like.scales.items() if letter in like.axes},
        origin={letter: each for letter, each in like.origin.items() if letter in like.axes},
    )
    if file.suffix.lower() == ".zarr":
        write_folder(file, lambda draft: zarr.write(draft, image))
    else:
        write = writer_for(file, like)
        write_atomically({file: lambda stream: write(stream, image)})


def _unmasked(array: Any) -> Any:
    return array if is_lazy(array) else np.ma.getdata(array)


def _tidied(image: Image) -> Image:
    values, axes, opaque, is_colour = image.values, image.axes, image.opaque, image.is_colour
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if image.no_data is not None:
        filled = no_data_places(values, image.no_data)
        opaque = ~filled if opaque is None else ~filled & opaque
    if is_colour:
        planes = np.moveaxis(values, axis := axes.index("C"), 0)
        if (planes == planes[:1]).all():
            if opaque is not None and opaque.ndim == values.ndim:
                opaque = np.asarray(opaque.all(axis))
            values, axes, is_colour = planes[0], axes.replace("C", ""), False
    # Whoever names an unnamed axis Z gets the step that the file has for it.
    scales = {a: scale for a, scale in image.scales.items() if a in axes + "Z" * ("?" in axes)}
    return dataclasses.replace(
        image,
        values=values,
        axes=axes,
        spacing=image.spacing_along("".join(letter for letter in axes if letter in "ZYX")),
        opaque=None if opaque is None or opaque.all() else opaque,
        scales=scales,
        origin={a: place for a, place in image.origin.items() if a in axes},
        is_colour=is_colour,
    )
