"""Images from files, in their own units and depth."""

import dataclasses
import os

import numpy as np
from jaxtyping import Bool

from jaxsapg._storage.paths import split_name
from jaxsapg.io._formats import Decoded, decoder_for


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """The contents of an image file.

    Attributes:
        values: The pixels, with the file's own type and units.
        axes: A letter for each axis: `X`, `Y` and `Z` for space, `C` for colours or channels, `T`
            for time, and `?` where the file does not say.
        spacing: The distance between pixels along each spatial axis, if the file states it.
        opaque: False at fully transparent pixels; None if there are none.
    """

    values: np.ndarray
    axes: str
    spacing: tuple[float, ...] | None = None
    opaque: Bool[np.ndarray, "..."] | None = None


def read_image(path: str | os.PathLike[str]) -> Image:
    """Read a PNG, JPEG, TIFF, NPY, NPZ, MAT or FITS file, or a table of numbers in text.

    A palette is looked up, a JPEG is turned upright, and a colour image whose channels are all
    equal becomes grey. In a file with several arrays, name one after a colon: `data.npz:blurred`.

    Raises:
        ValueError: If the file is damaged or of another kind.
        MemoryError: If its header states a size that `restore` could not handle.
    """
    file, name = split_name(path)
    try:
        decoded = decoder_for(file)(file, name)
    except MemoryError as error:
        raise MemoryError(f"{file} is too large: {error}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # each decoding library has exceptions of its own for damaged input
        raise ValueError(f"cannot read {file}: {error or 'it is damaged or cut short'}") from error
    if decoded.values.dtype.kind not in "biuf":
        raise ValueError(f"{file} holds {decoded.values.dtype}, not real numbers")
    return _tidied(decoded)


def _tidied(decoded: Decoded) -> Image:
    values, axes, opaque = decoded.values, decoded.axes, None
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if axes is None:
        axes = "YX"[-values.ndim :] if 1 <= values.ndim <= 2 else "?" * values.ndim
    if decoded.has_alpha:
        values, alpha = values[..., :-1], values[..., -1]
        opaque = None if alpha.all() else alpha > 0
    if axes.endswith("C") and (values == values[..., :1]).all():
        values, axes = values[..., 0], axes[:-1]
    lengths = dict.fromkeys(axes, 1) | (decoded.spacing or {})
    stated = decoded.spacing is not None and all(a in decoded.spacing for a in axes if a in "ZYX")
    spacing = tuple(lengths[axis] for axis in axes if axis in "ZYX") if stated else None
    return Image(values, axes, spacing, opaque)
