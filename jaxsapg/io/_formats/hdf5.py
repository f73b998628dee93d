"""HDF5, through h5py: plain arrays, netCDF 4 and Imaris."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats import cf
from jaxsapg.io._formats.common import choose_array, labelled, library
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_origin, stated_scales

_IMARIS_FINEST = "DataSet/ResolutionLevel 0"


def read(path: Path, name: str | None) -> Image:
    h5py = library("h5py", "hdf5")
    with h5py.File(path, "r") as file:
        if name is None and _IMARIS_FINEST in file:
            return _imaris(file)
        # A name may lead through links, which a walk does not follow.
        if not isinstance(data := name and file.get(name), h5py.Dataset):
            data = file[choose_array(_arrays(h5py, file), name)]
        check_size(data.shape)
        _check_sources(h5py, data)
        if "ImageSizeX" in data.parent.attrs:
            return _placed_by_imaris(Image(_unpadded(data), "ZYX"), file)
        labels = (
            axis.label or (Path(axis[0].name).name if len(axis) else "") for axis in data.dims
        )
        image = cf.unpacked(labelled(data[()], labels), data.attrs, data.fillvalue)
        # Fiji's and ilastik's convention, in the order z, y, x.
        sizes = np.ravel(data.attrs.get("element_size_um", []))[::-1]
    if not image.has_named_axes and len(sizes) == image.values.ndim == 3:
        image = dataclasses.replace(image, axes="ZYX", has_named_axes=True)
    steps = {letter: (size, "µm") for letter, size in zip("XYZ", sizes, strict=False)}
    return dataclasses.replace(image, scales=stated_scales(**steps))


def _arrays(h5py: Any, file: Any) -> list[str]:
    names = []

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (item.size or 0) > 1 and not item.is_scale:
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if item.dtype.kind in "biufcV" and not is_text and not key.startswith("#"):
                names.append(key)

    file.visititems(note)
    return names


def _check_sources(h5py: Any, data: Any) -> None:
    """HDF5 puts the fill value where an array's other files are missing, and says nothing."""
    own = Path(data.file.filename)
    names = {each.file_name for each in data.virtual_sources()} if data.is_virtual else set()
    for name in sorted(names - {"."}):
        if "%" not in name and not any(map(h5py.is_hdf5, (own.parent / name, name))):
            raise ValueError(
                f"a part of it is kept in {name}, which is missing; put that beside it"
            )


def _text(attributes: Any, name: str) -> str | None:
    """Imaris stores every figure as an array of letters."""
    return b"".join(attributes[name]).decode("latin-1") if name in attributes else None


def _unpadded(data: Any) -> np.ndarray:
    """Imaris pads its arrays to whole chunks."""
    sizes = (_text(data.parent.attrs, f"ImageSize{letter}") for letter in "ZYX")
    return data[tuple(slice(size and int(size)) for size in sizes)]


def _imaris(file: Any) -> Image:
    def members(group: Any) -> list[Any]:
        return [group[key] for key in sorted(group, key=lambda key: int(re.sub(r"\D", "", key)))]

    arrays = [[c["Data"] for c in members(time)] for time in members(file[_IMARIS_FINEST])]
    check_size((len(arrays), len(arrays[0]), *arrays[0][0].shape))
    values = np.array([list(map(_unpadded, channels)) for channels in arrays])
    axes = "".join(a for a, n in zip("TCZYX", values.shape, strict=True) if n > 1)
    about = (file.get(f"DataSetInfo/Channel {c}") for c in range(len(arrays[0])))
    names = tuple((each is not None and _text(each.attrs, "Name")) or "" for each in about)
    return _placed_by_imaris(Image(values.squeeze(), axes, channels=names * any(names)), file)


def _placed_by_imaris(image: Image, file: Any) -> Image:
    stated = file["DataSetInfo/Image"].attrs if "DataSetInfo/Image" in file else {}
    unit, steps, centres = _text(stated, "Unit") or "µm", {}, {}
    for number, letter in enumerate("XYZ"):
        low, high = (_text(stated, f"Ext{end}{number}") for end in ("Min", "Max"))
        if low and high and letter in image.axes:
            step = (float(high) - float(low)) / image.values.shape[image.axes.index(letter)]
            steps[letter], centres[letter] = (step, unit), (float(low) + step / 2, unit)
    scales = stated_scales(**steps)
    return dataclasses.replace(image, scales=scales, origin=stated_origin(scales, **centres))
