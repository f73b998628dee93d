import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

from jaxsapg._storage import limits
from jaxsapg.io import Image, Scale, read_image, write_image

STACK = np.random.default_rng(0).integers(0, 4000, (2, 5, 40, 48), np.uint16)
SCALES = {"Z": Scale(0.3, "µm"), "Y": Scale(0.1, "µm"), "X": Scale(0.1, "µm")}
LIKE = Image(STACK, "CZYX", scales=SCALES, channels=("DAPI", "GFP"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"compression": "zlib"},
        {"compression": "zlib", "tile": (16, 32)},
        {"ome": True, "metadata": {"axes": "CZYX", "PhysicalSizeX": 0.1}},
        {"imagej": True, "metadata": {"axes": "TZYX", "spacing": 0.3, "unit": "um"}},
    ],
)
def test_a_tiff_reads_the_same_in_parts_and_in_another_process(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, photometric="minisblack", **options)
    whole, lazy = read_image(tmp_path / "a.tif"), read_image(tmp_path / "a.tif", lazy=True)
    assert (lazy.axes, lazy.scales) == (whole.axes, whole.scales)
    sent = pickle.dumps(lazy.values[1, 2:4, 7:30])
    assert len(sent) < STACK.nbytes / 4
    np.testing.assert_array_equal(pickle.loads(sent), STACK[1, 2:4, 7:30])


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
@pytest.mark.parametrize("values", [STACK, da.from_array(STACK, (1, 2, 17, 48))])
def test_what_is_written_reads_back_with_its_scales(tmp_path, name, values):
    write_image(tmp_path / name, values, like=LIKE)
    for lazy in (False, True):
        found = read_image(tmp_path / name, lazy=lazy)
        np.testing.assert_array_equal(found.values, STACK)
        assert (found.axes, found.scales, found.channels) == ("CZYX", SCALES, LIKE.channels)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_axes_that_ome_does_not_allow_make_a_plain_array_and_no_folder_is_replaced(tmp_path):
    write_image(tmp_path / "a.zarr", STACK, like=Image(STACK, "PZYX"))
    with pytest.raises(FileExistsError):
        write_image(tmp_path / "a.zarr", 0 * STACK, like=LIKE)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr"), STACK)


def test_only_a_file_that_is_too_large_is_read_in_parts_unasked(tmp_path, monkeypatch):
    write_image(tmp_path / "a.tif", STACK, like=LIKE)
    np.save(tmp_path / "a.npy", STACK)
    assert isinstance(read_image(tmp_path / "a.tif", lazy=None).values, np.ndarray)
    monkeypatch.setattr(limits, "MOST_VALUES", 100)
    assert isinstance(read_image(tmp_path / "a.tif", lazy=None).values, da.Array)
    with pytest.raises(MemoryError, match="lazy=True"):
        read_image(tmp_path / "a.tif")
    with pytest.raises(MemoryError, match="Only TIFF and Zarr"):
        read_image(tmp_path / "a.npy", lazy=None)
