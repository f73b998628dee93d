"""Spectra of any shape, levels that vary, and JPEG's steps, against the noise that was added."""

import dataclasses
import io

import numpy as np
import pytest
import skimage
from PIL import Image
from scipy import fft, ndimage

import jaxsapg as js
from jaxsapg._core.observed import observe
from jaxsapg.noise._enlargement import enlargement
from jaxsapg.noise._patterns import Patterns, cosine_patterns
from tests.truth import filtered_noise

CAMERA = skimage.data.camera()[40:296, 200:456].astype(float)
FILTERS = {
    "scan": lambda white: ndimage.gaussian_filter1d(white, 1.2, axis=0),
    "registration": lambda white: ndimage.shift(white, (0.5, 0.2), order=1, mode="wrap"),
    "enlargement": lambda white: ndimage.zoom(white[:128, :128], 2, mode="reflect", grid_mode=True),
}


@pytest.mark.parametrize("psf", [None, js.psf.disk(2.5)], ids=["sharp", "blurred"])
@pytest.mark.parametrize("name", FILTERS)
def test_the_correlation_along_each_axis_is_found(name, psf, rng):
    noise = FILTERS[name](rng.standard_normal(CAMERA.shape))
    noise /= noise.std()
    scene = CAMERA if psf is None else ndimage.convolve(CAMERA, psf)
    detector = js.noise.measure(scene + 12 * noise, psf=psf)
    assert detector.sigma == pytest.approx(12, rel=0.15)
    draw = detector.correlate(rng.standard_normal(CAMERA.shape))
    for axis in (0, 1):
        expected, drawn = (np.mean(each * np.roll(each, 1, axis)) for each in (noise, draw))
        assert detector.correlation(1, axis) == pytest.approx(expected, abs=0.1)
        assert drawn == pytest.approx(detector.correlation(1, axis), abs=0.04)


def test_the_variances_of_the_patterns_are_those_of_draws(rng):
    patterns, taps = Patterns.of((6, 9), None), np.array([[1, 0.5, 0.2], [0.6, 0.3, 0.12]])
    noise = ndimage.convolve(rng.standard_normal((1200, 900)), taps, mode="wrap")
    patches = noise.reshape(200, 6, 100, 9).swapaxes(1, 2).reshape(-1, 54)
    power = np.abs(np.fft.fft2(taps, (12, 18))[:7, :10]) ** 2
    found = np.mean((patches @ cosine_patterns((6, 9))) ** 2, 0)
    np.testing.assert_allclose(patterns.variances(power[None])[0], found, rtol=4 * np.sqrt(2 / 2e4))


def test_a_level_that_rises_and_falls_with_brightness_and_place_is_followed(rng):
    scene = ndimage.gaussian_filter(CAMERA, 2)
    std = (4 + 8 * np.sin(np.pi * scene / 255) ** 2) * np.linspace(0.8, 1.25, 256)[None]
    y = scene + std * filtered_noise(rng, scene.shape)
    gaps = np.log(js.noise.measure(y).local_std(y) / std)
    assert abs(gaps.mean()) < 0.1 and gaps.std() < 0.4 * np.log(std).std()


def test_replacing_the_radial_spectrum_still_changes_the_noise(rng):
    measured = js.noise.measure(CAMERA + 30 * FILTERS["scan"](rng.standard_normal(CAMERA.shape)))
    doubled = dataclasses.replace(measured, spectrum=2 * measured.spectrum)
    np.testing.assert_allclose(doubled.power_grid((8, 8)), 2 * measured.power_grid((8, 8)), 1e-6)
    assert dataclasses.replace(measured, spectrum=None).correlation() == 0


@pytest.mark.parametrize(("quality", "crop"), [(50, 0), (75, 3), (90, 5)])
def test_the_rounding_of_a_jpeg_is_read_from_its_pixels(quality, crop):
    Image.fromarray(CAMERA.astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=quality)
    y, steps = np.asarray(Image.open(file)), np.reshape(Image.open(file).quantization[0], (8, 1, 8))
    blocks = fft.dctn(y.reshape(32, 8, 32, 8).astype(float), axes=(1, 3), norm="ortho")
    kept = np.sum(np.abs(blocks) > steps[None] / 2, (0, 2)).ravel()[1:]
    expected = np.sqrt(np.average(steps.ravel()[1:] ** 2, weights=kept) / 12)
    assert js.noise.measure(y[crop:, 2 * crop :]).jpeg_sigma == pytest.approx(expected, rel=0.2)


def test_other_pictures_of_8_bits_have_no_steps(rng):
    drawing = 200 * skimage.data.binary_blobs(128, rng=0) + 20
    for y in (drawing, skimage.data.moon(), (CAMERA + rng.normal(0, 3, CAMERA.shape)).clip(0, 255)):
        assert js.noise.measure(np.rint(y)).jpeg_sigma == 0


def test_noise_along_the_scan_is_told_from_an_even_texture(rng):
    noise = FILTERS["scan"](rng.standard_normal((256, 256)))
    detector = js.noise.measure(skimage.data.gravel()[:256, :256] + 15 * noise / noise.std())
    assert detector.sigma == pytest.approx(15, rel=0.15)
    assert detector.correlation(1, 1) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("factor", [2, 2.5, 4])
def test_the_noise_of_an_enlarged_picture_is_measured_at_its_first_size(factor, rng):
    scene, noise = (
        ndimage.zoom(each, factor, mode="reflect", grid_mode=True)[3:, 1:]
        for each in (CAMERA[:96, 60:156], rng.normal(0, 8, (96, 96)))
    )
    detector = js.noise.measure(scene + noise)
    assert detector.sigma == pytest.approx(noise.std(), rel=0.15)
    expected = np.mean(noise[2:] * noise[:-2]) / noise.var()
    assert detector.correlation(2) == pytest.approx(expected, abs=0.1)


def test_blocks_and_mosaics_are_no_enlargement(rng):
    soft, file = ndimage.gaussian_filter(CAMERA, 2) + rng.normal(0, 1, CAMERA.shape), io.BytesIO()
    Image.fromarray(soft.clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=60)
    rows, columns = np.indices(CAMERA.shape) % 2
    for y in (np.asarray(Image.open(file)), soft + rng.normal(0, 1 + 2 * rows * columns)):
        assert enlargement(observe(y, None, None, None, None, False)) is None


def test_a_result_with_a_rich_detector_is_stored_whole(rng, tmp_path):
    with pytest.warns(js.RestorationWarning, match="constant"):
        out = js.restore(np.full((64, 64), 3.0))
    measured = js.noise.measure(CAMERA + 12 * FILTERS["registration"](rng.normal(size=(256, 256))))
    js.io.save(tmp_path / "out.npz", dataclasses.replace(out, noise=measured))
    loaded = js.io.load(tmp_path / "out.npz").result.noise
    assert measured.variation is not None and measured.anisotropy is not None
    np.testing.assert_array_equal(loaded.std(CAMERA), measured.std(CAMERA))
    np.testing.assert_array_equal(loaded.power_grid((8, 8)), measured.power_grid((8, 8)))


@pytest.mark.parametrize("psf", ["gaussian:0.8", "motion:9,30"])
def test_a_blurred_texture_is_no_noise(psf, rng):
    blurred = ndimage.convolve(skimage.data.grass()[:256, :256].astype(float), js.psf.parse(psf))
    detector = js.noise.measure(blurred + rng.normal(0, 0.3, blurred.shape), psf=psf)
    assert detector.kind == "white" and detector.sigma < 1.2 * 0.3
