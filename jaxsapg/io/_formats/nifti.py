"""NIfTI, through NiBabel."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import as_floats, library
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales


def read(path: Path, _: str | None) -> Image:
    nibabel = library("nibabel", "medical")
    scan = nibabel.load(path, mmap=False)
    if not isinstance(scan, nibabel.Nifti1Pair):
        raise ValueError("it is in the older Analyze format; convert it to NIfTI")
    check_size(scan.shape)
    values = np.asarray(scan.dataobj)
    length, time = scan.header.get_xyzt_units()
    steps = zip("XYZT", scan.header.get_zooms(), (length, length, length, time), strict=False)
    return Image(
        values,
        "XYZTCPP"[: values.ndim],
        opaque=values == values,  # NaN is how SPM and its kin mark what lies outside a mask
        scales=stated_scales(**{letter: (step, unit) for letter, step, unit in steps}),
        header={"nifti": scan.header},
    )


def write(file: BinaryIO, image: Image) -> None:
    import nibabel

    header = image.header["nifti"]
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    values = as_floats(image)
    file.write(kind(values, None, header, dtype=values.dtype).to_bytes())
