"""Random images come back from each format that we write, and the files are valid.

The validators are the OME schema, yaozarrs, mrcfile's, Astropy's and NiBabel's.
"""

import io
import math
import tempfile
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import ome_types
import PIL.Image
import pytest
import tifffile
import yaozarrs
import zarr
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsapg.io import Image, Scale, read_image, write_image

quickly = settings(max_examples=40, deadline=None, derandomize=True, database=None)
STEPS = st.floats(1e-3, 1e3)
SEEDS = st.integers(0, 2**16)
AXES = ["YX", "ZYX", "TYX", "CYX", "YXC", "TCZYX", "TZCYX", "CZYX", "XYZ", "PYX", "?YX", "XYZT"]
# An offset, a factor, and a type. The last three do not fit into 32-bit floats.
KINDS = [(0, 1, "f4"), (1e3, 50, "u2"), (0, 1e3, "i2"), (1e9, 1, "f8"), (0, 1e-50, "f8")]
KINDS += [(2e9, 9, "u4")]
NAMES = st.text("aZ μ<&\"'=,;#é", min_size=1, max_size=5).map(lambda text: f"c{text}1")


@st.composite
def values_and_gaps(draw, shape, kinds=KINDS):
    rng, (offset, factor, kind) = np.random.default_rng(draw(SEEDS)), draw(st.sampled_from(kinds))
    values = (offset + factor * rng.standard_normal(shape)).astype(kind)
    return values, rng.random(shape) < draw(st.sampled_from([0, 0.1]))


def shapes(count):
    return st.tuples(*[st.integers(2, 7)] * count)


@st.composite
def images(draw):
    """With the places where there are no data."""
    axes = draw(st.sampled_from(AXES))
    values, gaps = draw(values_and_gaps(draw(shapes(len(axes)))))
    length = draw(st.sampled_from(["nm", "µm", "mm", "Å", "arcsec"]))
    units = dict.fromkeys("ZYX", length) | {"T": draw(st.sampled_from(["ms", "s", "min", "h"]))}
    stated = draw(st.sampled_from(["", "YX", "ZYX", "T", "TZYX"]))
    scales = {a: Scale(draw(STEPS), units[a]) for a in axes if a in stated}
    origin = {
        a: draw(st.sampled_from([-1, 1])) * draw(STEPS) for a in scales if draw(st.booleans())
    }
    count = values.shape[axes.index("C")] if "C" in axes and draw(st.booleans()) else 0
    channels = tuple(draw(st.lists(NAMES, min_size=count, max_size=count, unique=True)))
    about = {"scales": scales, "origin": origin, "channels": channels}
    about |= {"no_data": draw(st.sampled_from([None, -99999.0]))}
    return Image(values, axes, header={"is_imagej": draw(st.booleans())}, **about), gaps


def written(folder, suffix, like, values, gaps):
    write_image(path := Path(folder, f"new{suffix}"), np.ma.array(values, mask=gaps), like=like)
    back = read_image(path)
    opaque = np.ones(values.shape, bool) if back.opaque is None else back.opaque
    np.testing.assert_array_equal(opaque, ~gaps)
    assert np.abs(back.values - 1.0 * values)[~gaps].max() <= 1e-6 * np.ptp(1.0 * values)
    assert (back.axes, back.channels) == (like.axes, like.channels)
    assert back.scales.keys() == like.scales.keys() and back.origin.keys() == like.origin.keys()
    for letter, (step, unit) in like.scales.items():
        assert back.scales[letter].to(unit) == pytest.approx(step, rel=1e-6)
        place = Scale(back.origin.get(letter, 0), back.scales[letter].unit).to(unit)
        assert place == pytest.approx(like.origin.get(letter, 0), rel=1e-6)
    return path, back


@settings(quickly, max_examples=100)
@given(images())
def test_tiff(drawn):
    with tempfile.TemporaryDirectory() as folder:
        path, _ = written(folder, ".tif", drawn[0], drawn[0].values, drawn[1])
        with tifffile.TiffFile(path) as file:
            if file.is_ome:
                ome_types.validate_xml(file.ome_metadata)


@quickly
@given(images())
@pytest.mark.filterwarnings("ignore:.*'arcsecond', SHOULD")  # the specification lists no angles
def test_zarr(drawn):
    with tempfile.TemporaryDirectory() as folder:
        path, _ = written(folder, ".zarr", drawn[0], drawn[0].values, drawn[1])
        if isinstance(node := zarr.open(path, mode="r"), zarr.Group):
            yaozarrs.validate_ome_object(dict(node.attrs), yaozarrs.v05.OMEAttributes)


@quickly
@given(st.data(), shapes(2), st.booleans(), st.sampled_from(["u1", "u2"]))
def test_png(data, sides, is_colour, kind):
    _, gaps = data.draw(values_and_gaps(sides))
    shape, top = sides + (3,) * is_colour, np.iinfo(kind).max
    values = np.random.default_rng(data.draw(SEEDS)).integers(0, top, shape, kind, endpoint=True)
    like = Image(values, "YXC"[: values.ndim], is_colour=is_colour, header={"dpi": (254, 508)})
    masked = np.ma.array(values, mask=np.broadcast_to(gaps.T, shape[::-1]).T)
    with tempfile.TemporaryDirectory() as folder:
        write_image(path := Path(folder, "a.png"), masked, like=like)
        back = read_image(path)
        with PIL.Image.open(path) as picture:
            assert picture.info["dpi"] == pytest.approx((254, 508))
            picture.verify()
    np.testing.assert_array_equal(back.values, values, strict=True)
    np.testing.assert_array_equal(True if back.opaque is None else back.opaque, ~gaps)


@quickly
@given(st.data(), st.sampled_from([None, "TIME", "WAVE"]), STEPS, st.floats(0, math.tau))
def test_fits(data, third, arcseconds, angle):
    values, gaps = data.draw(values_and_gaps(data.draw(shapes(2 + bool(third)))))
    cosine, sine = (arcseconds / 3600 * f(angle) for f in (math.cos, math.sin))
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 31.5, "CRPIX2": -2.25}
    cards |= {"CD1_1": -cosine, "CD1_2": sine, "CD2_1": sine, "CD2_2": cosine}
    cards |= {"CTYPE3": third, "CD3_3": 2.5} if third else {}
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(Path(folder, "a.fits"), values, fits.Header(cards), checksum=True)
        like = read_image(Path(folder, "a.fits"))
        assert like.spacing == pytest.approx((arcseconds, arcseconds))
        with fits.open(written(folder, ".fits", like, values, gaps)[0], checksum=True) as units:
            units.verify("exception")
            assert {key: units[0].header[key] for key in cards} == pytest.approx(cards)


@quickly
@given(
    st.data(),
    st.lists(STEPS, min_size=2, max_size=4),
    st.sampled_from([("mm", "sec"), ("micron", "msec"), ("meter", "usec")]),
    st.sampled_from([nibabel.Nifti1Image, nibabel.Nifti2Image]),
)
def test_nifti(data, steps, units, kind):
    values, gaps = data.draw(values_and_gaps(data.draw(shapes(len(steps)))))
    scan = kind(values, nibabel.affines.from_matvec(np.diag([*steps, 1][:3]), [-5, 6, 7]))
    scan.header.set_zooms(steps)
    scan.header.set_xyzt_units(*units)
    with tempfile.TemporaryDirectory() as folder:
        nibabel.save(scan, Path(folder, "a.nii"))
        like = read_image(Path(folder, "a.nii"))
        assert [scale.step for scale in like.scales.values()] == pytest.approx(steps)
        back = nibabel.load(written(folder, ".nii", like, values, gaps)[0])
        np.testing.assert_allclose(back.affine, scan.affine, rtol=1e-6)
        assert back.header.get_xyzt_units() == units
        assert not back.header.diagnose_binaryblock(back.header.binaryblock)


@quickly
@given(st.data(), shapes(3), st.tuples(STEPS, STEPS, STEPS), st.permutations([1, 2, 3]))
def test_mrc(data, shape, ångströms, order):
    values, gaps = data.draw(values_and_gaps(shape, KINDS[:3]))
    with tempfile.TemporaryDirectory() as folder:
        with mrcfile.new(Path(folder, "a.mrc"), values) as file:
            file.voxel_size, file.header.origin = ångströms, (4, 5, 6)
            file.header.mapc, file.header.mapr, file.header.maps = order
        like = read_image(Path(folder, "a.mrc"))
        assert [like.scales[letter].to("Å") for letter in "XYZ"] == pytest.approx(ångströms)
        path, _ = written(folder, ".mrc", like, values, gaps)
        assert mrcfile.validate(path, said := io.StringIO()), said.getvalue()
        with mrcfile.open(path) as file:
            assert file.header.origin.item() == (4, 5, 6)


@quickly
@given(
    st.data(),
    st.lists(NAMES, min_size=1, max_size=3, unique=True),
    st.sampled_from([0, -40, 1_700_000_000_000, 1_700_000_000_000_000_000]),
    st.sampled_from([-3_000, 1_000_000]),
)
def test_csv(data, names, first, step):
    values, gaps = data.draw(values_and_gaps((20, len(names))[: 1 + bool(names[1:])]))
    times = [str(first + step * row) for row in range(20)]
    head = ",".join('"' + name.replace('"', '""') + '"' for name in ["time (ms)", *names])
    rows = (",".join([time, *[str(row * 7 % 5)] * len(names)]) for row, time in enumerate(times))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_text("\n".join([head, *rows]), "utf-8")
        like = read_image(Path(folder, "a.csv"))
        assert (like.channels, like.scales["X"].unit) == (tuple(names), "ms")
        path, back = written(folder, ".csv", like, values, gaps)
        assert back.position_name == "time (ms)"
        assert [row.split(",")[0] for row in path.read_text("utf-8").splitlines()[1:]] == times
