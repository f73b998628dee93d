import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import Dataset

from jaxsapg.io import ReadWarning, read_image

STACK = np.random.default_rng(0).integers(10, 4000, (4, 6, 8)).astype(np.uint16)
AXIAL, CORONAL = [1, 0, 0, 0, 1, 0], [1, 0, 0, 0, 0, -1]


def item(**elements):
    (found := Dataset()).update(elements)
    return found


def save(path, pixels, shown="MONOCHROME2", bits=16, **elements):
    file = item(SOPClassUID=pydicom.uid.CTImageStorage, SeriesInstanceUID="1.2.3")
    file.set_pixel_data(pixels, shown, bits)
    file.update(elements)
    file.save_as(path, enforce_file_format=True)
    return path


def test_enhanced_frames_have_their_own_place_and_rescale(tmp_path):
    depths, slopes = [7.5, 0, 5, 2.5], [2, 1, 0.5, 3]
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, depth, 0])],
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=-depth)],
        )
        for depth, slope in zip(depths, slopes, strict=True)
    ]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=CORONAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.25], SliceThickness=9)],
    )
    groups = {
        "PerFrameFunctionalGroupsSequence": frames,
        "SharedFunctionalGroupsSequence": [shared],
    }
    image = read_image(save(tmp_path / "a.dcm", STACK, **groups))
    assert (image.axes, image.spacing) == ("ZYX", (2.5, 0.5, 0.25))
    expected = [STACK[n] * float(slopes[n]) - depths[n] for n in np.argsort(depths)]
    np.testing.assert_array_equal(image.values, expected)


@pytest.mark.parametrize(
    ("turns", "heights", "axes"),
    [([AXIAL, CORONAL] * 2, [0, 1, 2, 3], "PYX"), ([AXIAL] * 4, [0, 1, 0, 1], "?YX")],
)
def test_slices_that_cross_or_repeat_are_no_volume(turns, heights, axes, tmp_path):
    for n, (turn, height) in enumerate(zip(turns, heights, strict=True)):
        place = {"ImageOrientationPatient": turn, "ImagePositionPatient": [0, 0, height]}
        save(tmp_path / f"{9 - n}.dcm", STACK[n], InstanceNumber=n, **place)
    image = read_image(tmp_path)
    assert image.axes == axes
    np.testing.assert_array_equal(image.values, STACK)


def test_a_missing_or_damaged_slice_is_reported(tmp_path):
    for n, plane in enumerate(STACK):
        place = {"ImageOrientationPatient": AXIAL, "ImagePositionPatient": [0, 0, n]}
        save(tmp_path / f"{n}.dcm", plane, **place)
    (tmp_path / "2.dcm").write_bytes(b"")
    with pytest.warns(ReadWarning) as said:
        read_image(tmp_path)
    assert "left out: 2.dcm" in str(said[0].message) and "1 to 2 mm" in str(said[1].message)


def test_what_is_shown_white_is_high_and_padding_is_no_data(tmp_path):
    (file := pydicom.dcmread(save(tmp_path / "a.dcm", STACK[0], "MONOCHROME1", 12))).add_new(
        "PixelPaddingValue", "US", 4000
    )
    file.add_new("PixelPaddingRangeLimit", "US", 3000)
    file.save_as(tmp_path / "a.dcm")
    image = read_image(tmp_path / "a.dcm")
    np.testing.assert_array_equal(image.values, 4095 - STACK[0])
    np.testing.assert_array_equal(image.opaque, STACK[0] < 3000)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [("JPEGLosslessSV1", imagecodecs.ljpeg_encode), ("JPEGLSLossless", imagecodecs.jpegls_encode)],
)
def test_lossless_compression_keeps_the_sign(syntax, encode, tmp_path):
    signed = STACK.astype(np.int16) - 2000
    file = pydicom.dcmread(save(tmp_path / "a.dcm", signed))
    file.PixelData = pydicom.encaps.encapsulate([encode(plane) for plane in signed.view("u2")])
    file.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    file.save_as(tmp_path / "a.dcm")
    np.testing.assert_array_equal(read_image(tmp_path / "a.dcm").values, signed)
