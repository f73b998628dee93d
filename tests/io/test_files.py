import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageCms, TiffImagePlugin
from scipy import io

from jaxsapg.io import read_image, write_image

GREY = np.random.default_rng(0).integers(1, 256, (6, 7), dtype=np.uint8)
DEEP = GREY.astype(np.uint16) * 251
COLOUR = np.stack([DEEP, DEEP[::-1], DEEP[:, ::-1]], -1)


def palette(path):
    picture = Image.fromarray(255 - GREY).convert("P")
    picture.putpalette(np.repeat(np.arange(255, -1, -1, dtype=np.uint8), 3).tobytes())
    picture.save(path)


FORMATS = {
    "8.png": (GREY, lambda p: Image.fromarray(GREY).save(p)),
    "16.png": (DEEP, lambda p: Image.fromarray(DEEP).save(p)),
    "colour16.png": (COLOUR, lambda p: p.write_bytes(imagecodecs.png_encode(COLOUR))),
    "palette.png": (GREY, palette),
    "grey-alpha.png": (GREY, lambda p: Image.fromarray(GREY).convert("LA").save(p)),
    "rgba.png": (GREY, lambda p: Image.fromarray(GREY).convert("RGBA").save(p)),
    "lzw.tif": (DEEP, lambda p: tifffile.imwrite(p, DEEP, compression="lzw")),
    "big-endian.tif": (
        DEEP / np.float32(7),
        lambda p: tifffile.imwrite(p, DEEP / np.float32(7), byteorder=">"),
    ),
    "rgb.tif": (COLOUR, lambda p: tifffile.imwrite(p, COLOUR, photometric="rgb")),
    "a.npy": (DEEP, lambda p: np.save(p, np.asfortranarray(DEEP))),
    "a.npz": (DEEP, lambda p: np.savez_compressed(p, picture=DEEP)),
    "a.mat": (DEEP, lambda p: io.savemat(p, {"picture": DEEP, "exposure": 3.0})),
    "a.fits": (DEEP, lambda p: fits.writeto(p, DEEP)),
    "v4.mat": (DEEP / 7, lambda p: io.savemat(p, {"picture": DEEP / 7}, format="4")),
    "a.bmp": (GREY, lambda p: Image.fromarray(GREY).save(p)),
    "a.webp": (GREY, lambda p: Image.fromarray(GREY).save(p, lossless=True)),
    "misnamed.jpg": (GREY, lambda p: Image.fromarray(GREY).save(p, "PNG")),
}


@pytest.mark.parametrize("name", FORMATS)
def test_values_keep_their_units_and_depth(name, tmp_path):
    expected, write = FORMATS[name]
    write(tmp_path / name)
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(image.values, expected, strict=True)
    assert image.axes == "YXC"[: expected.ndim]


@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_file_is_named(name, tmp_path):
    FORMATS[name][1](path := tmp_path / name)
    path.write_bytes(
        path.read_bytes()[
            : 2900
            if name.endswith("fits")
            else max(path.stat().st_size - 50, 30)
            if "palette" not in name
            else path.stat().st_size // 2
        ]
    )
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        read_image(path)


def test_a_jpeg_is_turned_upright(tmp_path):
    ramp = np.add.outer(np.arange(16) * 8, np.arange(24) * 4).astype(np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(ramp)).save(tmp_path / "a.jpg", exif=exif, quality=98)
    np.testing.assert_allclose(read_image(tmp_path / "a.jpg").values.astype(int), ramp, atol=2)


def test_stacks_carry_their_axes_and_spacing(tmp_path):
    stack = np.stack([DEEP + i for i in range(5)])
    tifffile.imwrite(
        tmp_path / "ij.tif",
        stack,
        imagej=True,
        resolution=(10, 10),
        metadata={"axes": "ZYX", "spacing": 0.3},
    )
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", np.stack([stack, stack[::-1]]), metadata={"axes": "CZYX", **sizes}
    )
    for page in stack:
        tifffile.imwrite(tmp_path / "pages.tif", page, append=True)
    imagej, ome, pages = (
        read_image(tmp_path / name) for name in ("ij.tif", "a.ome.tif", "pages.tif")
    )
    assert (imagej.axes, ome.axes, pages.axes) == ("ZYX", "CZYX", "?YX")
    np.testing.assert_allclose([imagej.spacing, ome.spacing], [(0.3, 0.1, 0.1)] * 2)
    np.testing.assert_array_equal(pages.values, stack)


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", blurred=GREY, psf=DEEP)
    with pytest.raises(ValueError, match="blurred, psf"):
        read_image(tmp_path / "a.npz")
    np.testing.assert_array_equal(read_image(f"{tmp_path}/a.npz:psf").values, DEEP)


def test_a_huge_file_is_refused_from_its_header(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "a.png")
    data, header = (
        path.read_bytes(),
        b"IHDR" + struct.pack(">IIBBBBB", 13_000, 13_000, 8, 0, 0, 0, 0),
    )
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    for name in ("a.png", "a.npy"):
        with pytest.raises(MemoryError, match="GB"):
            read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("pixels", "key"), [(GREY, int(GREY[2, 3])), (DEEP, int(DEEP[2, 3])), (COLOUR // 257, None)]
)
def test_a_png_colour_that_stands_for_transparency(pixels, key, tmp_path):
    picture = Image.fromarray(pixels if key else pixels.astype(np.uint8))
    picture.save(tmp_path / "a.png", transparency=key or picture.getpixel((3, 2)))
    image = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(image.values, pixels)
    np.testing.assert_array_equal(image.opaque, np.atleast_3d(pixels != pixels[2, 3]).any(-1))


def test_doubles_that_matlab_stored_as_bytes_are_doubles(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"y": GREY})
    data = bytearray(path.read_bytes())
    data[144] = 6  # the class in the array's flags: mxDOUBLE
    path.write_bytes(data)
    np.testing.assert_array_equal(read_image(path).values, GREY.astype(float), strict=True)


@pytest.mark.parametrize("source", ["a.jpg", "a.tif"])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_exif_and_the_colour_profile_are_carried_over(source, suffix, tmp_path):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif.update({272: "A camera", 274: 6, 0x8769: {33434: TiffImagePlugin.IFDRational(1, 250)}})
    picture = Image.fromarray((COLOUR // 257).astype(np.uint8))
    picture.save(tmp_path / source, exif=exif.tobytes(), icc_profile=profile)
    image = read_image(tmp_path / source)
    write_image(path := tmp_path / f"b{suffix}", image.values, like=image)
    if suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            tags = {tag.code: tag.value for tag in file.pages[0].tags}
        assert (tags[33434], tags[34675]) == ((1, 250), profile)
    else:
        tags = (written := Image.open(path)).getexif()
        assert (tags.get_ifd(0x8769)[33434], written.info["icc_profile"]) == (0.004, profile)
    assert tags[272] == "A camera" and 274 not in tags
    np.testing.assert_array_equal(read_image(path).values, image.values)


def test_writing_refuses_a_format_whose_header_is_missing(tmp_path):
    np.save(tmp_path / "a.npy", GREY)
    with pytest.raises(ValueError, match=r"as \.tif, \.png, \.zarr, not as b\.fits"):
        write_image(tmp_path / "b.fits", GREY, like=read_image(tmp_path / "a.npy"))
