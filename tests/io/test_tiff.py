import contextlib
import logging
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image

from jaxsapg._core.notices import held_warnings
from jaxsapg.io import ReadWarning, Scale, read_image, write_image

RGB = np.random.default_rng(0).integers(1, 256, (6, 8, 3), dtype=np.uint8)
GREY = RGB[..., 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def rewritten(path):
    image = read_image(path)
    write_image(copy := path.with_name("copy.tif"), image.values, like=image)
    return copy


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_grey_is_shown_as_pillow_shows_it(orientation, photometric, path):
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(path, GREY, photometric=photometric, extratags=tags, compression="lzw")
    np.testing.assert_array_equal(read_image(path).values, Image.open(path))


@pytest.mark.parametrize("mode", ["1", "P", "CMYK", "YCbCr", "LAB", "RGBA", "RGBX", "LA", "PA"])
def test_colour_is_shown_as_pillow_shows_it(mode, path):
    Image.fromarray(RGB).convert(mode).save(path)
    expected = Image.open(path).convert({"1": "1", "LA": "L"}.get(mode, "RGB"))
    np.testing.assert_array_equal(read_image(path).values, expected)


def test_each_page_has_its_own_palette(path):
    pages = [Image.fromarray(colours).quantize() for colours in (RGB, 255 - RGB)]
    pages[0].save(path, save_all=True, append_images=pages[1:])
    np.testing.assert_array_equal(read_image(path).values, [p.convert("RGB") for p in pages])


@pytest.mark.parametrize("planar", [False, True])
def test_premultiplied_opacity_is_divided_out(planar, path):
    alpha = np.where(GREY > 200, 0, 65535 // 3).astype(np.uint16)
    stored = np.dstack([RGB * (alpha > 0)[..., None], alpha])
    layout = {"planarconfig": "separate" if planar else "contig", "metadata": None}
    stored = np.moveaxis(stored, -1, 0) if planar else stored
    tifffile.imwrite(path, stored, photometric="rgb", extrasamples=["assocalpha"], **layout)
    image = read_image(path)
    colours = np.moveaxis(image.values, image.axes.index("C"), -1)
    np.testing.assert_array_equal(image.opaque, GREY <= 200)
    np.testing.assert_array_equal(colours[image.opaque], 3 * RGB[image.opaque].astype(int))


def test_further_series_are_named_and_thumbnails_are_not(path):
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[::2, ::2], subfiletype=1, metadata=None)
        file.write(GREY, metadata=None)
    np.testing.assert_array_equal(read_image(path).values, GREY)
    with tifffile.TiffWriter(path, ome=True) as file:
        for name, step in (("left", 1.0), ("right", 2.0)):
            file.write(GREY // int(step), metadata={"Name": name, "PhysicalSizeX": step})
    with pytest.warns(ReadWarning, match=r"2 series \(0 left, 1 right\)"):
        read_image(path)
    for name in ("right", "1"):
        np.testing.assert_array_equal((image := read_image(f"{path}:{name}")).values, GREY // 2)
        assert image.scales == {"X": (2.0, "µm")}


def test_imagej_units_sign_and_labels_survive(path):
    signed = np.arange(-6, 6, dtype=np.int16).reshape(2, 3, 2, 1, 1) * GREY
    stated = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 300, "zunit": "nm", "finterval": 2}
    stated |= {"cf": 0, "c0": -32768.0, "c1": 1.0, "Labels": ["DAPI", "GFP"] * 6}
    stored = (signed.astype(int) + 32768).astype(np.uint16)
    tifffile.imwrite(path, stored, imagej=True, resolution=(10, 10), metadata=stated)
    for image in (read_image(path), read_image(rewritten(path))):
        np.testing.assert_array_equal(image.values, signed)
        assert image.spacing == pytest.approx((0.3, 0.1, 0.1))
        assert (image.axes, image.channels) == ("TZCYX", ("DAPI", "GFP"))
        assert (image.scales["T"], image.scales["X"].unit) == ((2, "s"), "µm")


def test_ome_units_names_and_wavelengths_survive(path):
    names = ['<b>&"α', "two"]
    stated = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 100, "PhysicalSizeX": 100}
    stated |= {"PhysicalSizeYUnit": "nm", "PhysicalSizeXUnit": "nm", "axes": "CZYX"}
    stated["Channel"] = {"Name": names, "EmissionWavelength": [461, 520]}
    tifffile.imwrite(path, np.ones((2, 5, 1, 1), "f4") * GREY, ome=True, metadata=stated)
    assert read_image(path).optics == ({"wavelength": 461}, {"wavelength": 520})
    for image in (read_image(path), read_image(rewritten(path))):
        assert [image.scales[a].to("nm") for a in "ZYX"] == pytest.approx([300, 100, 100])
        assert image.spacing[0] / image.spacing[2] == pytest.approx(3)
        assert (image.axes, list(image.channels)) == ("CZYX", names)


def test_geotiff_tags_and_no_data_survive(path):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (42113, "s", 0, "-9999"),
    ]
    bands, layout = (
        np.moveaxis(RGB, -1, 0),
        {"photometric": "minisblack", "planarconfig": "separate"},
    )
    tifffile.imwrite(
        path, np.where(bands > 200, -9999, bands.astype("i2")), extratags=tags, **layout
    )
    np.testing.assert_array_equal(read_image(path).opaque, bands <= 200)
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(rewritten(path)) as new:
        assert new.geotiff_metadata == old.geotiff_metadata and new.pages[0].nodata == -9999
        assert new.pages[0].shape == bands.shape


def test_a_printer_s_resolution_is_kept_but_is_no_scale(path):
    tifffile.imwrite(path, GREY, resolution=(300, 300), resolutionunit="inch")
    assert read_image(path).scales == {}
    assert tifffile.TiffFile(rewritten(path)).pages[0].resolution == (300, 300)


def test_scales_convert_only_within_their_kind():
    assert Scale(2, "microns").to("nm") == pytest.approx(2000)
    assert Scale(2, "arcsec").to("µm") is None and Scale(2).to("µm") is None


STACK = np.random.default_rng(1).integers(1, 4000, (6, 16, 24)).astype(np.uint16)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None, "compression": "zlib"}]
)
def test_no_cut_goes_unnoticed(options, lazy, path):
    tifffile.imwrite(path, STACK, **options)
    content = path.read_bytes()
    for length in np.linspace(8, len(content) - 1, 25, dtype=int):
        path.write_bytes(content[:length])
        # The suite turns a ReadWarning into an error.
        with contextlib.suppress(ValueError, ReadWarning):
            np.testing.assert_array_equal(read_image(path, lazy=lazy).values, STACK)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_header_that_claims_a_huge_size_is_refused(compression, lazy, path):
    tifffile.imwrite(path, GREY, metadata=None, compression=compression)
    with tifffile.TiffFile(path, mode="r+") as file:
        for code in (256, 257, 278):
            file.pages[0].tags[code].overwrite(900_000, dtype="I")
    with pytest.raises((ValueError, MemoryError), match=r"a\.tif"):
        read_image(path, lazy=lazy)


def test_the_planes_of_a_missing_ome_file_are_no_data(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z in range(3)
    )
    for z in (0, 2):
        xml = f"""<?xml version="1.0"?><OME UUID="urn:uuid:{z}"
        xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0"><Pixels
        ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="24" SizeY="16" SizeZ="3" SizeC="1"
        SizeT="1">{planes}</Pixels></Image></OME>"""
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", STACK[z], description=xml, metadata=None)
    with pytest.warns(ReadWarning) as said:
        image = read_image(tmp_path / "0.ome.tif")
    assert "1 of its planes are missing" in str(said[0].message)
    assert image.opaque.mean((1, 2)).tolist() == [1, 0, 1]
    np.testing.assert_array_equal(image.values[::2], STACK[:3:2])


def test_a_mask_page_marks_no_data_in_every_colour(path):
    with tifffile.TiffWriter(path) as file:
        file.write(RGB, metadata=None)
        file.write(GREY > 50, photometric="mask", subfiletype=4, metadata=None)
    np.testing.assert_array_equal(read_image(path).opaque, np.dstack([GREY > 50] * 3))


def test_imagej_s_resolution_may_be_in_centimetres_as_micro_manager_writes_it(path):
    layout = {"resolution": (4e4, 4e4), "resolutionunit": "centimeter", "metadata": None}
    description = "ImageJ=1.51\nimages=6\nslices=6\nunit=um\n"
    tifffile.imwrite(path, STACK, description=description, **layout)
    # It leaves out a step of 1 between slices.
    assert read_image(path).spacing == pytest.approx((1, 0.25, 0.25))


def test_a_library_s_complaint_reaches_only_the_thread_that_reads(path, monkeypatch):
    tifffile.imwrite(path, GREY)
    decode, both = tifffile.TiffPageSeries.asarray, threading.Barrier(2, timeout=20)

    def complaining(series):
        both.wait()
        logging.getLogger("tifffile").warning("strip of %s skipped", threading.get_ident())
        return decode(series)

    def read(_):
        with held_warnings(ReadWarning) as said:
            read_image(path)
        return f"complained, .*: strip of {threading.get_ident()} skipped\\. ", said

    monkeypatch.setattr(tifffile.TiffPageSeries, "asarray", complaining)
    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as threads:
        for pattern, (text,) in threads.map(read, range(2)):
            assert re.search(pattern, text)
    assert (warnings.filters, warnings.showwarning) == before
