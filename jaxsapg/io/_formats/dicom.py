"""DICOM, through pydicom: one file, or a folder with the slices of one series."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import choose_series, library, listed, warn
from jaxsapg.io._image import Image
from jaxsapg.io._units import stated_scales

# Directions are written with six decimals or so. This is an angle of 0.06°.
_SAME_DIRECTION = 1e-3


class _Frame(NamedTuple):
    """One picture, whether it has a file to itself or is one of many in an enhanced file."""

    header: Any
    number: int

    def holder(self, keyword: str) -> Any:
        """What states this: the frame's own group, or else the shared one, or else the file."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1]
        for groups in (*own, *self.header.get("SharedFunctionalGroupsSequence", [])):
            for group in groups:
                if group.VR == "SQ" and group.value and keyword in group.value[0]:
                    return group.value[0]
        return self.header

    def get(self, keyword: str) -> Any:
        return self.holder(keyword).get(keyword)


def read(path: Path, name: str | None) -> Image:
    pydicom = library("pydicom", "medical")
    series = _series(pydicom, path)
    files = series[choose_series([str(s[0].get("SeriesDescription", "")) for s in series], name)]
    files = sorted(files, key=lambda header: int(header.get("InstanceNumber") or 0))
    first, count = files[0], int(files[0].get("NumberOfFrames") or 1)
    check_size((len(files), count, first.Rows, first.Columns, first.SamplesPerPixel))

    table = [[_Frame(header, number) for number in range(count)] for header in files]
    frame = table[0][0]
    inner, across_frames, step = _stacking(table[0])
    outer, across_files, gap = _stacking([row[0] for row in table])
    depth = step or gap or frame.get("SpacingBetweenSlices") or frame.get("SliceThickness")
    if across_frames is None:
        across_frames = "T" if "FrameTime" in first else "Z" if depth and not gap else "?"
    if across_frames == across_files == "Z" and count > 1:
        across_files = "?"

    planes, blanks = zip(*(_pixels(pydicom, table[index]) for index in outer), strict=True)
    place = (slice(None) if outer[1:] else 0, *[inner if inner[1:] else 0])
    is_colour = first.SamplesPerPixel == 3 or first.PhotometricInterpretation == "PALETTE COLOR"
    axes = (across_files or "?") * bool(outer[1:]) + across_frames * bool(inner[1:])
    down, across = frame.get("PixelSpacing") or first.get("ImagerPixelSpacing") or (None, None)
    return Image(
        np.stack(planes)[place],
        axes + "YX" + "C" * is_colour,
        opaque=~np.stack(blanks)[place],
        scales=stated_scales(
            Z=(depth, "mm"), Y=(down, "mm"), X=(across, "mm"), T=(first.get("FrameTime"), "ms")
        ),
        is_colour=is_colour,
    )


def _series(pydicom: Any, path: Path) -> list[list[Any]]:
    """The headers of each series."""
    files = [path]
    if path.is_dir():
        every = [file for file in sorted(path.iterdir()) if file.is_file()]
        if not (files := list(filter(pydicom.misc.is_dicom, every))):
            raise ValueError("it is a folder, and holds neither Zarr nor DICOM; name its files")
        if damaged := [f.name for f in every if f.suffix.lower() == ".dcm" and f not in files]:
            warn(f"These are not DICOM files, and were left out: {listed(damaged)}.")
    groups: dict[Any, list[Any]] = {}
    for header in (pydicom.dcmread(file, stop_before_pixels=True) for file in files):
        if "Rows" in header:
            groups.setdefault(header.get("SeriesInstanceUID"), []).append(header)
    return list(groups.values())


def _stacking(frames: list[_Frame]) -> tuple[list[int], str | None, float | None]:
    """Their order, the letter of their axis if their places tell it, and the gap between slices."""
    as_given = list(range(len(frames)))
    turns, places = (
        [each.get(f"Image{what}Patient") for each in frames] for what in ("Orientation", "Position")
    )
    if len(frames) < 2 or not all([*turns, *places]):
        return as_given, None, None
    directions, corners = np.array(turns, float), np.array(places, float)
    if np.ptp(directions, 0).max() > _SAME_DIRECTION:
        return as_given, "P", None
    heights = corners @ np.cross(*directions[0].reshape(2, 3))
    order = np.argsort(heights)
    # Places that repeat belong to several times, echoes or directions of diffusion.
    if (gaps := np.diff(heights[order])).min() <= _SAME_DIRECTION * gaps.max():
        return as_given, "T" if "FrameTime" in frames[0].header else "?", None
    if gaps.max() > 1.1 * gaps.min():
        warn(
            f"The slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, but are treated as "
            "evenly spaced. Check that none is missing."
        )
    return order.tolist(), "Z", float(np.median(gaps))


def _pixels(pydicom: Any, frames: list[_Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Those of one file in the modality's units, such as Hounsfield's, and which are padding."""
    header = frames[0].header
    stored = _decoded(pydicom, pydicom.dcmread(header.filename))
    stored = stored if frames[1:] else stored[None]
    padding = np.zeros(stored.shape, bool)
    for kind in ("", "Float", "DoubleFloat"):
        if (mark := header.get(f"{kind}PixelPaddingValue")) is not None:
            limit = header.get(f"{kind}PixelPaddingRangeLimit")
            low, high = sorted([mark, mark if limit is None else limit])
            padding = ((stored >= low) & (stored <= high)) | np.isnan(stored)
    if header.PhotometricInterpretation == "PALETTE COLOR":
        stored = pydicom.pixels.apply_color_lut(stored, header)
        padding = np.broadcast_to(padding[..., None], stored.shape)
    if header.PhotometricInterpretation == "MONOCHROME1":  # its least value is white
        stored = ~stored if stored.dtype.kind == "i" else stored ^ (2**header.BitsStored - 1)
    pairs = zip(stored, frames, strict=True)
    scaled = [
        pydicom.pixels.apply_modality_lut(own, at.holder("RescaleSlope")) for own, at in pairs
    ]
    return np.stack(scaled), padding


def _decoded(pydicom: Any, data: Any) -> np.ndarray:
    """By pydicom, or by imagecodecs where pydicom's own decoder would need another package."""
    import imagecodecs

    uid, syntax = pydicom.uid, data.file_meta.get("TransferSyntaxUID")
    grey_jpeg = functools.partial(imagecodecs.jpeg_decode, bitspersample=data.BitsStored)
    decoders: dict[str, Any] = {
        **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1), _lossless_jpeg),
        **dict.fromkeys([uid.JPEGExtended12Bit] * (data.BitsStored > 8), grey_jpeg),
        **dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode),
        **dict.fromkeys(
            (uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL), imagecodecs.jpeg2k_decode
        ),
    }
    if syntax not in decoders:
        return data.pixel_array
    count = int(data.get("NumberOfFrames") or 1)
    packed = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=count)
    values = np.stack([decoders[syntax](frame) for frame in packed])
    if data.PixelRepresentation:  # these codecs know no sign
        unused = 8 * values.itemsize - data.BitsStored
        values = (values << unused).view(f"i{values.itemsize}") >> unused
    if data.PhotometricInterpretation.startswith("YBR_FULL"):
        values = pydicom.pixels.convert_color_space(values, "YBR_FULL", "RGB")
    return values if count > 1 else values[0]


def _lossless_jpeg(packed: bytes) -> np.ndarray:
    import imagecodecs

    # It gives the samples as they are stored, where libjpeg would guess a colour space.
    return np.asarray(imagecodecs.jpegsof3_decode(packed))
