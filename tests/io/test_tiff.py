import numpy as np
import pytest
import tifffile
from PIL import Image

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
