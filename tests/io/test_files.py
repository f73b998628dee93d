import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io

from jaxsapg.io import read_image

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
            else path.stat().st_size // 2
            if "palette" in name
            else -50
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


@pytest.mark.parametrize(
    "content",
    [
        b"0.5 0.25\n1 2\n",
        b"\xef\xbb\xbf0.5,0.25\r\n\r\n1,2\r\n",
        "0,5\t0,25\r\n1\t2\r\n".encode("utf-16"),
        "0.5, 0.25\n1, 2".encode("utf-16-le"),
        b"sep=;\n0,5;0,25;\n;;\n1;2;\n",
        b'# measured \xb5m\r"0,5","0,25"\r"1","2"',
        b'"0,5","0,25"\n1,2',
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "psf.csv").write_bytes(content)
    np.testing.assert_array_equal(read_image(tmp_path / "psf.csv").values, [[0.5, 0.25], [1, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2", "line 1"),
        ("1 2\n\n3", "line 3 has 1"),
        ("0,5\n0,3", "decimal marks"),
        ("", "no numbers"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(content, message, tmp_path):
    (tmp_path / "psf.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_image(tmp_path / "psf.txt")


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
