"""MRC maps and stacks from electron microscopes, through mrcfile."""

import tempfile
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import library
from jaxsapg.io._image import Image, stated_scales

_PLACEMENT = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb"),
    *("mapc", "mapr", "maps", "ispg", "origin", "nlabl", "label"),
)


def read(path: Path, _: str | None) -> Image:
    mrcfile = library("mrcfile", "microscopy")
    # Many programs leave harmless fields of the header unset.
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            check_size(tuple(int(file.header[count]) for count in ("nz", "ny", "nx")))
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("it is damaged or cut short")
            values, header, size = np.array(file.data), file.header.copy(), file.voxel_size
    order = [int(header[field]) for field in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    # Space group 0 stands for a stack of pictures, but some programs give it to volumes too.
    if header.ispg == 0:
        axes = ("P" if path.suffix.lower() in (".mrcs", ".st") else "?") + axes[1:]
    scales = stated_scales(X=(size.x, "Å"), Y=(size.y, "Å"), Z=(size.z, "Å"))
    return Image(values, ("P" + axes)[-values.ndim :], scales=scales, header={"mrc": header})


def write(file: BinaryIO, image: Image) -> None:
    import mrcfile

    with tempfile.TemporaryDirectory() as folder:  # the library writes only to paths
        with mrcfile.new(path := Path(folder, "new.mrc"), image.values.astype(np.float32)) as new:
            for field in _PLACEMENT:
                new.header[field] = image.header["mrc"][field]
        file.write(path.read_bytes())
