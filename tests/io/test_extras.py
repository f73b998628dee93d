"""The formats that need an extra, in files that their own libraries write."""

import sys
from types import SimpleNamespace as Record
from xml.etree import ElementTree

import h5py
import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from pylibCZIrw import czi

from jaxsapg._storage import limits
from jaxsapg.io import read_image, write_image

STACK = np.random.default_rng(0).integers(1, 4000, (3, 24, 32)).astype(np.uint16)
MICRONS = (0.5, 0.2, 0.1)


def write_czi(path):
    with czi.create_czi(str(path)) as file:
        for z, plane in enumerate(STACK):
            file.write(plane, plane={"Z": z})
        file.write_metadata(scale_z=5e-7, scale_y=2e-7, scale_x=1e-7)


def write_mrc(path):
    with mrcfile.new(path, STACK, compression="gzip" if path.suffix == ".gz" else None) as file:
        file.voxel_size, file.header.origin = (1e3, 2e3, 5e3), (1, 2, 3)


def write_nifti(path):
    affine = np.array([[0, 0.2, 0, 5], [-0.1, 0, 0, 6], [0, 0, 0.5, 7], [0, 0, 0, 1]])
    (scan := nibabel.Nifti1Image(STACK.T, affine)).header.set_xyzt_units("micron")
    nibabel.save(scan, path)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["exposure"], file["t0/data"] = 3.0, STACK
        file["t0/data"].attrs["element_size_um"] = MICRONS


def write_zarr(path, version=3):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("0", data=STACK)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": MICRONS}]}
    stated = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    group.attrs.update({"ome": stated} if version == 3 else stated)


def write_dicom(folder):
    folder.mkdir()
    for name, z in zip("bca", range(3), strict=True):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
        file.set_pixel_data(STACK[z] + 1024, "MONOCHROME2", 16)
        file.RescaleSlope, file.RescaleIntercept, file.PixelSpacing = 1, -1024, [2e-4, 1e-4]
        file.ImageOrientationPatient, file.ImagePositionPatient = (
            [1, 0, 0, 0, 1, 0],
            [0, 0, z / 2e3],
        )
        file.save_as(folder / name, enforce_file_format=True)


def write_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"], file["note"] = STACK.T, np.array([104, 105], np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_dng(path):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Make"), (272, "s", 0, "Model")]
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(path) as file:
        small = np.zeros((6, 8, 3), np.uint8)
        file.write(small, subfiletype=1, subifds=1, extratags=tags, metadata=None)
        ramp = np.tile(np.arange(64, dtype=np.uint16) * 20 + 200, (48, 1))
        file.write(ramp, photometric="cfa", extratags=pattern, metadata=None)


PLACED = {
    "a.czi": write_czi,
    "a.mrc": write_mrc,
    "a.map.gz": write_mrc,
    "a.nii.gz": write_nifti,
    "a.h5": write_hdf5,
    "new.zarr": write_zarr,
    "old.zarr": lambda path: write_zarr(path, 2),
    "slices": write_dicom,
}
ALL = PLACED | {
    "a.mat": write_matlab,
    "a.dng": write_dng,
    "a.fits.gz": lambda path: fits.writeto(path, STACK),
    "a.fits.fz": lambda path: fits.CompImageHDU(STACK).writeto(path),
}


@pytest.mark.parametrize("name", PLACED)
def test_a_stack_keeps_its_values_and_voxels_also_as_tiff(name, tmp_path):
    PLACED[name](path := tmp_path / name)
    first = read_image(path)
    write_image(tmp_path / "b.tif", first.values, like=first)
    for image in (first, read_image(tmp_path / "b.tif")):
        upright = image.values.transpose([image.axes.index(letter) for letter in "ZYX"])
        np.testing.assert_array_equal(upright, STACK)
        assert [image.scales[letter].to("µm") for letter in "ZYX"] == pytest.approx(MICRONS)


@pytest.mark.parametrize("name", ALL)
def test_the_size_is_checked(name, tmp_path, monkeypatch):
    ALL[name](tmp_path / name)
    monkeypatch.setattr(limits, "MOST_VALUES", STACK.size - 1)
    with pytest.raises(MemoryError, match=f"{name} is too large"):
        read_image(tmp_path / name)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    write_mrc(tmp_path / "a.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ValueError, match=r"pip install 'jaxsapg\[microscopy\]'"):
        read_image(tmp_path / "a.mrc")


def test_nifti_and_mrc_are_written_back_in_place(tmp_path):
    for name in ("a.nii.gz", "a.mrc"):
        ALL[name](tmp_path / name)
        image = read_image(tmp_path / name)
        write_image(tmp_path / f"b{name[1:5]}", image.values / 4, like=image)
    old, new = nibabel.load(tmp_path / "a.nii.gz"), nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(new.affine, old.affine)
    np.testing.assert_array_equal(new.get_fdata(), STACK.T / 4)
    assert mrcfile.validate(tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        np.testing.assert_array_equal(file.data, STACK / 4)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1e3, 2e3, 5e3), (1, 2, 3))


def test_matlab_s_hdf5_has_its_axes_reversed(tmp_path):
    write_matlab(tmp_path / "a.mat")
    np.testing.assert_array_equal(read_image(tmp_path / "a.mat").values, STACK)


@pytest.mark.parametrize("name", ["a.dng", "misnamed.tif"])
def test_a_raw_file_gives_its_whole_picture_linear_in_the_light(name, tmp_path):
    write_dng(tmp_path / name)
    green = np.atleast_3d(read_image(tmp_path / name).values).mean(-1)
    assert green.shape == (48, 64)
    np.testing.assert_allclose(green[20, 8:56], (np.arange(8, 56) * 20 + 200) * 16, rtol=0.01)


class Opened(Record):
    """No library writes ND2 or LIF, so these stand in for what the readers return."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def test_nd2_channels_have_their_optics(tmp_path, monkeypatch):
    channel = Record(
        channel=Record(name="GFP", emissionLambdaNm=525, excitationLambdaNm=None),
        microscope=Record(objectiveNumericalAperture=0.95, immersionRefractiveIndex=1),
        volume=Record(axesCalibration=(0.1, 0.2, 1), axesCalibrated=(True, True, False)),
    )
    file = Opened(shape=STACK.shape, sizes=dict.fromkeys("PYX"), asarray=lambda: STACK)
    file.metadata, file.experiment, file.is_rgb = Record(channels=[channel]), [], False
    monkeypatch.setattr(nd2, "ND2File", lambda _: file)
    (path := tmp_path / "a.nd2").write_bytes(b"?")
    image = read_image(path)
    assert (image.axes, image.spacing, image.channels) == ("PYX", (0.2, 0.1), ("GFP",))
    assert image.optics == ({"aperture": 0.95, "index": 1, "wavelength": 525},)
    file.shape = (2**14, 2**14)
    with pytest.raises(MemoryError):
        read_image(path)


def test_lif_channels_have_their_optics(tmp_path, monkeypatch):
    xml = """<ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46"
    PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="580"><Detector Channel="2"
    IsActive="1"/><MultiBand Channel="1" LeftWorld="400" RightWorld="410"/><MultiBand Channel="2"
    LeftWorld="480" RightWorld="520"/></ATLConfocalSettingDefinition>"""
    coords = {a: 1e-6 * step * np.arange(3) for a, step in zip("YZX", MICRONS, strict=True)}
    series = Record(name="", shape=STACK.shape, dims=tuple("YZX"), sizes={}, coords=coords)
    series.asarray, series.xml_element = lambda: STACK, ElementTree.fromstring(xml)
    monkeypatch.setattr(liffile, "LifFile", lambda _: Opened(images=[series]))
    (path := tmp_path / "a.lif").write_bytes(b"?")
    image = read_image(path)
    assert image.axes == "YZX" and image.spacing == pytest.approx(MICRONS)
    assert image.optics == ({"aperture": 1.3, "index": 1.46, "wavelength": 500, "pinhole": 1.16},)
    series.shape = (2**14, 2**14)
    with pytest.raises(MemoryError):
        read_image(path)


def test_nd2_has_the_interval_that_was_recorded_and_the_line_that_was_on(tmp_path, monkeypatch):
    channel = Record(
        channel=Record(name="Cy3", emissionLambdaNm=595, excitationLambdaNm=405),
        microscope=Record(objectiveNumericalAperture=None, immersionRefractiveIndex=None),
        volume=Record(axesCalibration=(1, 1, 1), axesCalibrated=(False,) * 3),
    )
    file = Opened(shape=STACK.shape, sizes=dict(zip("TYX", STACK.shape, strict=True)), is_rgb=False)
    file.asarray, file.metadata = lambda: STACK, Record(channels=[channel])
    file.experiment = [Record(type="TimeLoop", parameters=Record(periodMs=1))]
    file.events = lambda: [{"T Index": n, "Time [s]": 3 + n / 4} for n in range(3)]
    lines = {405: "Off", 488: "Off", 561: "On", 640: "Off"}
    file.text_info = {"description": "\n".join(f"ExW:{n}; Power: 5; {lines[n]}" for n in lines)}
    monkeypatch.setattr(nd2, "ND2File", lambda _: file)
    (path := tmp_path / "a.nd2").write_bytes(b"?")
    image = read_image(path)
    assert image.scales == {"T": (250, "ms")} and image.optics[0]["excitation"] == 561


@pytest.mark.parametrize(("flags", "kind"), [(0, "u1"), (1, "i1")])
def test_imod_says_whether_its_bytes_have_a_sign(flags, kind, tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", STACK.astype("i1"))
    with path.open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + flags.to_bytes(4, "little"))
    np.testing.assert_array_equal(read_image(path).values, STACK.astype(kind))


def test_a_czi_mosaic_may_begin_at_any_plane_and_leave_gaps(tmp_path):
    with_black = np.where(STACK < 400, 0, STACK).astype(np.uint16)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for z, plane in enumerate(with_black, 5):
            for corner in ((0, 0), (40, 0)):
                file.write(plane, location=corner, plane={"Z": z})
    image = read_image(tmp_path / "a.czi")
    np.testing.assert_array_equal(image.values[..., 40:], with_black)
    assert image.opaque.mean((0, 1)).tolist() == [1] * 32 + [0] * 8 + [1] * 32
