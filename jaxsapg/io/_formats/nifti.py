"""NIfTI, through NiBabel."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import library
from jaxsapg.io._image import Image, stated_scales


def read(path: Path, _: str | None) -> Image:
    nibabel = library("nibabel", "medical")
    scan = nibabel.load(path, mmap=False)
    if not isinstance(scan, nibabel.Nifti1Pair):
        raise ValueError("it is in the older Analyze format; convert it to NIfTI")
    check_size(scan.shape)
    values = np.asarray(scan.dataobj)
    length, time = (unit.replace("unknown", "") for unit in scan.header.get_xyzt_units())
    steps = zip("XYZT", scan.header.get_zooms(), (length, length, length, time), strict=False)
    return Image(
        values,
        "XYZTCPP"[: values.ndim],
        scales=stated_scales(**{letter: (step, unit) for letter, step, unit in steps}),
        header={"nifti": scan.header},
    )


def write(file: BinaryIO, image: Image) -> None:
    import nibabel

    header = image.header["nifti"]
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    file.write(kind(image.values.astype(np.float32), None, header, dtype=np.float32).to_bytes())
