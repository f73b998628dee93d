"""MRC maps and stacks from electron microscopes, through mrcfile."""

import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._complaints import complaints
from jaxsapg.io._formats.common import as_floats, library
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales

_IMOD_STAMP = int.from_bytes(b"IMOD", "little")
_PLACEMENT = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb"),
    *("mapc", "mapr", "maps", "ispg", "origin", "nlabl", "label"),
)


def read(path: Path, _: str | None) -> Image:
    mrcfile = library("mrcfile", "microscopy")
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        check_size(tuple(int(file.header[count]) for count in ("nz", "ny", "nx")))
    with mrcfile.open(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("it is damaged or cut short")
        values, header, size = np.array(file.data), file.header.copy(), file.voxel_size
    values = values.view(np.uint8) if header.mode == 0 and _are_unsigned(header) else values
    order = [int(header[field]) for field in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    # Space group 0 stands for a stack of pictures, but some programs give it to volumes too.
    if header.ispg == 0:
        axes = ("P" if path.suffix.lower() in (".mrcs", ".st") else "?") + axes[1:]
    scales = stated_scales(X=(size.x, "Å"), Y=(size.y, "Å"), Z=(size.z, "Å"))
    axes = ("P" + axes)[-values.ndim :]
    return Image(values, axes, None, ~np.isnan(values), scales=scales, header={"mrc": header})


def _are_unsigned(header: Any) -> bool:
    """Bytes have been signed since 2014. IMOD flags them, and else the greatest value tells."""
    stamp, flags = np.frombuffer(bytes(header.extra2), header.mode.dtype)[10:12]
    return bool(not flags & 1 if stamp == _IMOD_STAMP else header.dmin >= 0 and header.dmax > 127)


def write(file: BinaryIO, image: Image) -> None:
    import mrcfile

    with tempfile.TemporaryDirectory() as folder:  # the library writes only to paths
        path = Path(folder, "new.mrc")
        # It warns of NaN, which is the format's only mark for no data.
        with complaints(), mrcfile.new(path, as_floats(image).astype(np.float32)) as new:
            for field in _PLACEMENT:
                new.header[field] = image.header["mrc"][field]
            new.header.nlabl = sum(bool(label.strip()) for label in new.header.label)
            if not np.all(image.opaque):
                new.reset_header_stats()
        file.write(path.read_bytes())
