"""HDF5 and Zarr, and the conventions that are built on them."""

import h5py
import numpy as np
import pytest
import zarr

from jaxsapg.io import read_image

STACK = np.random.default_rng(0).integers(-999, 999, (3, 6, 8)).astype(np.int16)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_packed_values_are_unpacked_and_every_mark_is_no_data(name, tmp_path):
    stated = {"scale_factor": 0.01, "add_offset": 273.15, "valid_range": [-900, 900]}
    stated["missing_value"] = int(STACK[0, 0, 0])
    if name == "a.nc":
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("kelvin", data=STACK).attrs.update(stated)
            for axis, label in zip(file["kelvin"].dims, ("time", "y", "x"), strict=True):
                axis.label = label
    else:
        labels = ("time", "y", "x")
        zarr.create_array(tmp_path / name, data=STACK, attributes=stated, dimension_names=labels)
    image, is_valid = read_image(tmp_path / name), (abs(STACK) <= 900) & (STACK[0, 0, 0] != STACK)
    assert image.axes == "TYX"
    np.testing.assert_array_equal(image.opaque, is_valid)
    np.testing.assert_allclose(image.values, np.where(is_valid, STACK / 100 + 273.15, np.nan))


def test_a_link_is_followed_and_a_missing_source_is_named(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["frames"] = STACK
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "frames", STACK.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("joined", layout)
        file["linked"] = h5py.ExternalLink("part.h5", "frames")
    for name in ("joined", "linked"):
        np.testing.assert_array_equal(read_image(f"{tmp_path}/a.h5:{name}").values, STACK)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(ValueError, match=r"part\.h5, which is missing"):
        read_image(f"{tmp_path}/a.h5:joined")


def test_imaris_loses_its_padding_and_keeps_its_extent(tmp_path):
    def spell(group, **stated):
        group.attrs.update({key: np.array(list(str(v)), "S1") for key, v in stated.items()})

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for number in range(2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {number}")
            group["Data"] = np.pad(STACK + number, (0, 5))
            spell(group, ImageSizeZ=3, ImageSizeY=6, ImageSizeX=8)
        ends = {
            "ExtMin0": 10,
            "ExtMax0": 14,
            "ExtMin1": 0,
            "ExtMax1": 3,
            "ExtMin2": 0,
            "ExtMax2": 6,
        }
        spell(file.create_group("DataSetInfo/Image"), Unit="um", **ends)
    image = read_image(tmp_path / "a.ims")
    np.testing.assert_array_equal(image.values, [STACK, STACK + 1])
    assert (image.axes, image.spacing, image.origin["X"]) == ("CZYX", (2, 0.5, 0.5), 10.25)


def test_ome_zarr_joins_its_transformations_and_knows_a_placeholder(tmp_path):
    def describe(group, values, units, own, shared=()):
        group.create_array("0", data=values)
        axes = [{"name": a} | ({"unit": u} if u else {}) for a, u in zip("tyx", units, strict=True)]
        level = {"path": "0", "coordinateTransformations": own}
        pyramid = {"axes": axes, "datasets": [level], "coordinateTransformations": shared}
        group.attrs["ome"] = {"multiscales": [pyramid]}

    root, halving = zarr.create_group(tmp_path / "a.zarr"), {"scale": [1, 0.5, 0.5]}
    moves = [{"scale": [2, 40, 40]}, {"translation": [0, 100, 300]}]
    describe(root, STACK, ["minute", "nanometer", "nanometer"], moves, [halving])
    describe(root.create_group("labels/cells"), STACK // 500, [None] * 3, [{"scale": [1, 1, 1]}])
    image, labels = (read_image(f"{tmp_path}/a.zarr{part}") for part in ("", ":labels/cells"))
    assert image.scales == {"T": (2, "min"), "Y": (20, "nm"), "X": (20, "nm")}
    assert image.origin == {"Y": 50, "X": 150} and labels.scales == {}
    np.testing.assert_array_equal(labels.values, STACK // 500)


@pytest.mark.parametrize(("side", "chunk"), [(10**7, 512), (10**6, 10**6)])
def test_a_huge_array_is_refused_even_in_parts(side, chunk, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(side, side), chunks=(chunk, chunk), dtype="f4")
    with pytest.raises(MemoryError, match=r"a\.zarr is too large"):
        read_image(tmp_path / "a.zarr", lazy=True)
