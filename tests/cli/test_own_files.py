"""How the command takes a file apart and puts it together. `restore` is replaced by doubling."""

import json
import os
import subprocess
import sys
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import jaxsapg as js
from jaxsapg.cli import main
from tests.truth import PSF, mse_db, photograph

NOISE = np.random.default_rng(0).normal(100, 5, (2, 3, 2, 20, 24)).astype(np.float32)
PLANE, STACK = NOISE[0, 0, 0], NOISE[0, :, 0]
pytestmark = pytest.mark.usefixtures("in_scratch")


def restore(arguments):
    assert main(["restore", *arguments.split(), "--out", "out", "--force"]) == 0
    return json.loads(Path("out/result.json").read_text())


def save_imagej(name, values, axes, per_micron=10, **stated):
    stated |= {"axes": axes, "unit": "um"}
    tifffile.imwrite(
        name, values.astype("f4"), imagej=True, resolution=[per_micron] * 2, metadata=stated
    )


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "ZTCYX"])
def test_a_hyperstack_is_restored_by_time_and_channel(axes, calls):
    values = NOISE.transpose(["TZCYX".index(letter) for letter in axes])
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    stated = {"axes": axes, "Channel": {"Name": ["DAPI", "GFP"]}, **sizes}
    tifffile.imwrite("y.ome.tif", values, metadata=stated, photometric="minisblack")
    summary = restore("y.ome.tif --psf gaussian:1 --psf gaussian:2")
    assert [call["y"].shape for call in calls] == [STACK.shape] * 4
    assert {call["spacing"] for call in calls} == {(0.3, 0.1, 0.1)}
    for call, part in zip(calls, summary["parts"], strict=True):
        assert ("channel 1 (GFP)" in part["label"]) == (call["psf"] == "gaussian:2")
    result = js.io.read_image("out/restored.tif")
    np.testing.assert_array_equal(result.values, 2 * values)
    assert (result.axes, result.channels) == (axes, ("DAPI", "GFP"))


@pytest.mark.parametrize(
    ("flags", "factor", "shapes"),
    [
        ("--channel-axis 0", 1, [(3, 20, 24)]),
        ("--channel-axis 0", 50, [(20, 24)] * 3),
        ("--channel-axis 0 --jointly", 50, [(3, 20, 24)]),
        ("--channel-axis 0 --psf bands.npy", 1, [(20, 24)] * 3),
        ("--axes tyx", 1, [(20, 24)] * 3),
        ("--spacing 3,1,1", 1, [(3, 20, 24)]),
    ],
)
def test_an_unnamed_axis_is_what_the_flags_say(flags, factor, shapes, calls):
    np.save("y.npy", values := STACK * np.float32([[[1]], [[1]], [[factor]]]))
    np.save("bands.npy", [PSF, PSF.T, PSF])
    restore(f"y.npy {flags}")
    assert [call["y"].shape for call in calls] == shapes
    np.testing.assert_array_equal(tifffile.imread("out/restored.tif"), 2 * values)
    if "bands" in flags:
        np.testing.assert_array_equal(calls[1]["psf"], PSF.T)


def test_each_format_comes_back_in_its_own(calls):
    extensions = {"SCI": PLANE, "ERR": PLANE / 9, "DQ": np.int16(PLANE > 110)}
    units = (fits.ImageHDU(data, name=name) for name, data in extensions.items())
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("y.fits")
    assert len(restore("y.fits")["notes"]) == 2
    np.testing.assert_array_equal(calls[0]["mask"], PLANE <= 110)
    np.testing.assert_array_equal(calls[0]["sigma"], PLANE / 9)
    np.testing.assert_array_equal(fits.getdata("out/restored.fits"), 2 * PLANE)

    nibabel.save(nibabel.Nifti1Image(STACK.T, np.diag([1, 2, 3, 1])), "y.nii.gz")
    np.save("psf.npy", PSF)
    restore("y.nii.gz --psf psf.npy")
    assert (calls[1]["spacing"], calls[1]["psf"].shape) == ((1, 2, 3), (5, 5, 1))
    np.testing.assert_array_equal(nibabel.load("out/restored.nii").dataobj, 2 * STACK.T)
    assert not Path("out/restored.fits").exists()

    mrcfile.write("y.mrc", STACK)
    Path("out/restored.fits").write_text("not ours")
    restore("y.mrc")
    assert Path("out/restored.fits").exists()
    np.testing.assert_array_equal(mrcfile.read("out/restored.mrc"), 2 * STACK)

    table = np.c_[400 + np.arange(24), PLANE[0]]
    np.savetxt("y.csv", table, delimiter=";", header="nm;counts", comments="")
    restore("y.csv")
    np.testing.assert_allclose(
        np.loadtxt("out/restored.csv", delimiter=",", skiprows=1), table * [1, 2]
    )
    np.testing.assert_array_equal(tifffile.imread("out/restored.tif"), 2 * PLANE[0])


def test_a_declared_no_data_value_is_masked_and_written_back(calls):
    tifffile.imwrite("y.tif", np.where(PLANE > 105, -1, PLANE), extratags=[(42113, "s", 0, "-1")])
    restore("y.tif")
    np.testing.assert_array_equal(calls[0]["mask"], PLANE <= 105)
    np.testing.assert_array_equal(
        tifffile.imread("out/restored.tif"), np.where(PLANE > 105, -1, 2 * PLANE)
    )


@pytest.mark.parametrize(
    "flags", ["psf.tif", "psf.npy --psf-spacing 50nm", "psf.npy --psf-spacing 1 --spacing 2"]
)
def test_a_psf_on_finer_pixels_is_resampled(flags, calls):
    save_imagej("y.tif", PLANE, "YX")
    save_imagej("psf.tif", js.psf.gaussian(4), "YX", 20)
    np.save("psf.npy", js.psf.gaussian(4))
    assert "resampled" in restore(f"y.tif --psf {flags}")["notes"][0]
    np.testing.assert_allclose(calls[0]["psf"], js.psf.gaussian(2), atol=1e-3)


@pytest.mark.parametrize(("flag", "microns"), [("3,1,1", 0.1), ("600,200,200nm", 0.2)])
def test_a_spacing_with_no_unit_gives_only_proportions(flag, microns, calls):
    save_imagej("y.tif", STACK, "ZYX")
    restore(f"y.tif --spacing {flag}")
    scales = js.io.read_image("out/restored.tif").scales
    assert [scales[a].to("µm") for a in "ZYX"] == pytest.approx([3 * microns, microns, microns])


def test_the_optics_come_from_the_file_and_the_flag(calls):
    stated = {"axes": "CZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    stated["Channel"] = {"EmissionWavelength": [450, 650]}
    tifffile.imwrite("y.ome.tif", NOISE[:, :, 0], metadata=stated, photometric="minisblack")
    restore("y.ome.tif --psf widefield:aperture=1.2,index=1.33")
    for call, wavelength in zip(calls, (0.45, 0.65), strict=True):
        lens = {"aperture": 1.2, "index": 1.33, "wavelength": wavelength, "shape": (5, 39, 47)}
        np.testing.assert_allclose(
            call["psf"], js.psf.widefield((0.3, 0.1, 0.1), **lens), atol=1e-6
        )
        assert call["prior"] == "smooth"
    assert "aperture 1.2, index 1.33, wavelength 650 nm" in Path("out/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--psf confocal:aperture=1", "index=1.515,wavelength=520"),
        ("--psf confocal:na=1", "takes aperture, index"),
        ("--psf widefield:aperture=1,index=1.3,wavelength=500", "pass --spacing"),
        ("--psf box:3 --psf box:5", "2 PSFs for 1 channel"),
        ("--psf y.npy --psf-spacing 1", "pass --spacing"),
        ("--psf gap.csv", "no finite number at index (0, 1)"),
        ("--axes ZYX", "for each axis of (20, 24)"),
    ],
)
def test_a_mistake_names_its_cure(flags, message, capsys):
    np.save("y.npy", PLANE)
    Path("gap.csv").write_text("1,#N/A\n2,3\n4,5")
    assert main(["restore", "y.npy", *flags.split(), "--out", "out"]) == 2
    assert message in capsys.readouterr().err


def test_a_dim_channel_gains_as_much_as_a_bright_one_from_one_compilation(compilations):
    (bright, truth), (dim, _) = photograph(), photograph(1)
    np.save("psf.npy", PSF)
    np.save("y.npy", dim)
    restore("y.npy --psf psf.npy")
    alone = tifffile.imread("out/restored.tif")
    compilations.clear()
    save_imagej("y.tif", np.stack([100 * bright, dim]), "CYX")
    restore("y.tif --psf psf.npy")
    together = tifffile.imread("out/restored.tif")
    assert not compilations and mse_db(together[0] / 100, truth) < mse_db(bright, truth) - 3
    np.testing.assert_allclose(together[1], alone, atol=0.05)


@pytest.mark.slow
def test_a_truncated_entry_of_the_cache_is_replaced_and_no_cache_writes_none():
    script = """
import pathlib, jax, numpy
from jaxsapg.cli._cache import compile_cache

def entries(is_wanted):
    jax.clear_caches()
    with compile_cache(is_wanted=is_wanted):
        assert jax.jit(lambda x: 2 * x)(numpy.float32(2)).item() == 4
    return sorted(pathlib.Path("cache").glob("*-cache"))

assert not entries(False)
(entry,) = entries(True)
entry.write_bytes(entry.read_bytes()[:99])
assert entries(True) == [entry] and entry.stat().st_size > 99
"""
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": "cache"}
    settings["PYTHONPATH"] = str(Path(js.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", script], env=settings, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_a_mask_and_a_noise_map_are_matched_by_the_names_of_their_axes(calls):
    cube, named = NOISE[0, :, 0, :3, :3], {"photometric": "minisblack"}
    tifffile.imwrite("y.ome.tif", cube, metadata={"axes": "ZYX"}, **named)
    for name, field in {"mask": 1 * (cube > 97), "sigma": cube / 20}.items():
        turned = field.transpose(2, 0, 1).astype("f4")
        tifffile.imwrite(f"{name}.tif", turned, metadata={"axes": "XZY"}, **named)
    restore("y.ome.tif --mask mask.tif --sigma sigma.tif")
    np.testing.assert_array_equal(calls[0]["mask"], cube > 97)
    np.testing.assert_array_equal(calls[0]["sigma"], cube / 20)


def test_a_nifti_mask_is_laid_on_as_the_body_lies(calls):
    body = nibabel.Nifti1Image(NOISE[0, :, 0, :3, :3], np.eye(4))
    mask = nibabel.Nifti1Image((body.get_fdata() > 97).astype("u1"), np.eye(4))
    nibabel.save(body, "y.nii")
    nibabel.save(mask.as_reoriented([[2, -1], [0, 1], [1, -1]]), "mask.nii")
    restore("y.nii --mask mask.nii")
    np.testing.assert_array_equal(calls[0]["mask"], calls[0]["y"] > 97)


def test_a_time_point_without_data_costs_the_others_nothing(calls):
    values = np.where(np.arange(3)[:, None, None] == 1, -9999, STACK).astype("f4")
    marked = {"extratags": [(42113, "s", 0, "-9999", True)], "photometric": "minisblack"}
    tifffile.imwrite("y.tif", values, metadata={"axes": "TYX"}, **marked)
    restore("y.tif")
    expected = np.where(values == -9999, values, 2 * values)
    np.testing.assert_array_equal(tifffile.imread("out/restored.tif"), expected)


@pytest.mark.parametrize(
    ("scale", "offset", "kind"), [(1, 0, "f4"), (1, 1e9, "f8"), (1e40, 0, "f8"), (1e-50, 0, "f8")]
)
def test_a_result_has_the_digits_that_its_input_needs(scale, offset, kind, calls):
    np.save("y.npy", PLANE.astype(float) * np.pi * scale + offset)
    restore("y.npy")
    found = tifffile.imread("out/restored.tif")
    assert found.dtype == kind
    np.testing.assert_allclose((found / 2 - offset) / scale / np.pi, PLANE, atol=1e-3)
