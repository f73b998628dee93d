"""DICOM, through pydicom: one file, or a folder with the slices of one series."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import choose_series, library, warn
from jaxsapg.io._image import Image, stated_scales


def read(path: Path, name: str | None) -> Image:
    pydicom = library("pydicom", "medical")
    files = [path]
    if path.is_dir():
        files = [f for f in sorted(path.iterdir()) if f.is_file() and pydicom.misc.is_dicom(f)]
        if not files:
            raise ValueError("it is a folder, and holds neither Zarr nor DICOM; name its files")
    groups: dict[Any, list[Any]] = {}
    for header in (pydicom.dcmread(file, stop_before_pixels=True) for file in files):
        if "Rows" in header:
            groups.setdefault(header.get("SeriesInstanceUID"), []).append(header)
    series = list(groups.values())
    chosen = series[choose_series([str(s[0].get("SeriesDescription", "")) for s in series], name)]
    slices, gap = _in_order(chosen)
    first, frames = slices[0], int(slices[0].get("NumberOfFrames") or 1)
    check_size((len(slices), frames, first.Rows, first.Columns, first.SamplesPerPixel))

    planes, blanks = zip(*(_pixels(pydicom, header) for header in slices), strict=True)
    measures = next(
        (e.value[0] for e in first.iterall() if e.keyword == "PixelMeasuresSequence"), first
    )
    down, across = measures.get("PixelSpacing") or first.get("ImagerPixelSpacing") or (None, None)
    depth = gap or measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    is_colour = first.SamplesPerPixel == 3 or first.PhotometricInterpretation == "PALETTE COLOR"
    axes = ("Z" if gap else "?") * (len(slices) > 1)
    axes += ("T" if "FrameTime" in first else "Z" if depth and not gap else "?") * (frames > 1)
    return Image(
        np.stack(planes) if planes[1:] else planes[0],
        axes + "YX" + "C" * is_colour,
        opaque=~(np.stack(blanks) if blanks[1:] else blanks[0]),
        scales=stated_scales(
            Z=(depth, "mm"), Y=(down, "mm"), X=(across, "mm"), T=(first.get("FrameTime"), "ms")
        ),
        is_colour=is_colour,
    )


def _in_order(slices: list[Any]) -> tuple[list[Any], float | None]:
    """Along their normal, and the distance between them; by their numbers if they are no stack."""
    slices = sorted(slices, key=lambda header: int(header.get("InstanceNumber") or 0))
    if len(slices) < 2 or any("ImageOrientationPatient" not in header for header in slices):
        return slices, None
    normal = np.cross(*np.array(slices[0].ImageOrientationPatient, float).reshape(2, 3))
    heights = np.array([header.ImagePositionPatient for header in slices], float) @ normal
    if (gaps := np.diff(np.sort(heights))).min() == 0:
        return slices, None
    if gaps.max() > 1.1 * gaps.min():
        warn(
            f"The slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, but are treated as "
            "evenly spaced. Check that none is missing."
        )
    return [slices[index] for index in np.argsort(heights)], float(np.median(gaps))


def _pixels(pydicom: Any, header: Any) -> tuple[np.ndarray, np.ndarray]:
    """In the modality's units, such as Hounsfield's, and where they are only padding."""
    stored = pydicom.dcmread(header.filename).pixel_array
    if header.PhotometricInterpretation == "PALETTE COLOR":
        stored = pydicom.pixels.apply_color_lut(stored, header)
    # Enhanced files nest the calibration.
    nested = (
        e.value[0] for e in header.iterall() if e.keyword == "PixelValueTransformationSequence"
    )
    padding = stored == header.get("PixelPaddingValue", np.nan)
    return pydicom.pixels.apply_modality_lut(stored, next(nested, header)), padding
