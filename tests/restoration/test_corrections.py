"""Tone curves, speckle, stripes and hot pixels."""

import io

import jax
import numpy as np
import pytest
import skimage
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage

import jaxsapg as js
from experiments.pipelines import to_light, to_srgb
from jaxsapg.cli import main
from jaxsapg.restoration._inspect import Curve
from tests.truth import filtered_noise, mse_db

SCENE = skimage.color.rgb2gray(skimage.data.astronaut())[40:168, 160:288]
DISK, BEAD = js.psf.disk(3.0), js.psf.gaussian(1.3)
pytestmark = pytest.mark.filterwarnings("ignore::jaxsapg.RestorationWarning")


def codes(y, **options):
    return [each.code for each in js.restoration.plan(y, **options)._decisions.facts.findings]


def curve_of(y, **options):
    return js.restoration.plan(y, **options)._decisions.table()["curve"]


def photographed(rng, curve=True):
    blurred = (
        to_srgb(ndimage.convolve(to_light(SCENE), DISK)) if curve else ndimage.convolve(SCENE, DISK)
    )
    return np.rint(255 * blurred + rng.standard_normal(SCENE.shape)).clip(0, 255)


def test_the_curves_are_the_standards():
    values = np.linspace(0, 255, 52)
    light = skimage.color.rgb2xyz(np.stack([values / 255] * 3, -1))[:, 1]
    for curve, expected in [
        (Curve("srgb", 255, 3), light),
        (Curve(1.8, 255, 3), (values / 255) ** 1.8),
    ]:
        np.testing.assert_allclose(curve.undone(values), 3 * expected, atol=1e-6)
        np.testing.assert_allclose(curve.redone(3 * expected), values, atol=1e-3)


def test_a_blur_shows_whether_it_came_before_the_curve(rng):
    y = photographed(rng)
    assert (
        curve_of(y, psf=DISK) == "srgb" and curve_of(photographed(rng, False), psf=DISK) == "none"
    )
    for stated in ({"sigma": 1}, {"theta": 0.1}, {"offset": 0}, {"background": 0}, {"gamma": 1}):
        assert curve_of(y, psf=DISK, **stated) == "none"


@pytest.mark.slow
def test_a_photograph_is_deblurred_in_linear_light_and_reported_in_its_own_units(rng, key):
    y = photographed(rng)
    out, plain = js.restore(y, psf=DISK), js.restore(y, psf=DISK, gamma=1)
    assert mse_db(out.image, 255 * SCENE) < mse_db(plain.image, 255 * SCENE) - 2
    assert out.settings["gamma"] == "srgb" and out.sigma == pytest.approx(1.04, rel=0.15)
    assert np.array_equal(out.data, y) and out.residual.std() < 1.5
    assert np.std(out.to_image(js.solve_map(out.model).value) - out.image) < out.sigma
    traced = jax.jit(js.restoration.plan(y, psf=DISK).run)(key, y)
    assert mse_db(traced.image, 255 * SCENE) == pytest.approx(
        mse_db(out.image, 255 * SCENE), abs=0.2
    )
    tiled = js.restore(y, psf=DISK, tile=64)
    assert mse_db(tiled.image, 255 * SCENE) == pytest.approx(
        mse_db(out.image, 255 * SCENE), abs=0.2
    )


@pytest.mark.slow
def test_noise_from_before_the_curve_does_not_darken_the_picture(rng):
    truth = 0.2 + 0.15 * ndimage.gaussian_filter(SCENE, 3)
    y = np.rint(255 * to_srgb(to_light(truth) + 0.035 * filtered_noise(rng, truth.shape)))
    assert np.mean(y - 255 * truth) < -3
    assert abs(np.mean(js.restore(y).image - 255 * truth)) < 1
    assert curve_of(np.rint(255 * truth + 15 * filtered_noise(rng, truth.shape))) == "none"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": "rec709"}, "gamma must be"),
        ({"gamma": -1}, "gamma"),
        ({"gamma": 2, "offset": 1}, "linear"),
    ],
)
def test_a_wrong_gamma_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.restore(SCENE, **options)


def test_a_file_declares_its_curve(tmp_path):
    picture, chunks = Image.fromarray(skimage.data.astronaut()[:8, :8]), PngImagePlugin.PngInfo()
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    chunks.add(b"gAMA", (55556).to_bytes(4))
    files = {
        "a.png": ({}, None),
        "b.png": ({"pnginfo": chunks}, 1.8),
        "c.jpg": ({"icc_profile": profile}, "srgb"),
        "d.tif": ({"icc_profile": profile}, "srgb"),
        "e.png": ({"icc_profile": profile[:200]}, None),
    }
    for name, (options, gamma) in files.items():
        picture.save(tmp_path / name, **options)
        assert js.io.read_image(tmp_path / name).gamma == gamma


@pytest.mark.slow
@pytest.mark.parametrize("looks", [1, 8])
def test_speckle_is_restored_in_its_logarithm_and_keeps_its_mean(looks, rng):
    truth = 5 + 100 * SCENE
    y = truth * rng.gamma(looks, 1 / looks, truth.shape)
    out, plain = js.restore(y), js.restore(y, noise="gaussian")
    assert out.provenance["curve"] == "log" and np.mean(out.image / truth) == pytest.approx(
        1, abs=0.06
    )
    assert mse_db(out.image, truth) < mse_db(plain.image, truth)
    assert out.noise.std(np.array([50.0])) == pytest.approx(50 / np.sqrt(looks), rel=0.15)


def test_photons_are_not_speckle(rng):
    for peak, offset in [(3, 0), (100, 0), (100, 500)]:
        assert curve_of(offset + rng.poisson(peak * SCENE)) == "none"


@pytest.mark.parametrize("shape", [(128, 1), (1, 128)])
def test_offsets_of_lines_are_removed(shape, rng):
    y, offsets = 200 * SCENE + rng.normal(0, 3, SCENE.shape), rng.normal(0, 6, shape)
    facts = js.restoration.plan(y + offsets)._decisions.facts
    assert [each.code for each in facts.findings] == ["stripes"]
    assert np.std(facts.observed.y - y) < 0.6 * offsets.std()
    assert facts.noise.detector.sigma == pytest.approx(js.noise.measure(y).sigma, rel=0.03)


def test_lines_of_the_scene_are_kept(rng):
    rows = np.arange(128)[:, None]
    bars = np.repeat(rng.integers(0, 2, 32), 4)[:, None]
    for scene in (50 * np.sin(rows * 1.9), 200 * bars, skimage.data.brick()[:128, :128]):
        assert not codes(scene + rng.normal(0, 3, SCENE.shape))


@pytest.mark.parametrize("psf", [None, BEAD], ids=["sharp", "blurred"])
def test_hot_pixels_go_and_stars_stay(psf, rng, key):
    stars = np.zeros(SCENE.shape)
    stars.flat[rng.choice(stars.size, 40)] = np.geomspace(1e2, 1e6, 40)
    y = rng.poisson(ndimage.gaussian_filter(stars, 0.6 if psf is None else 1.3) + 100).astype(float)
    assert "spikes" not in codes(y, psf=psf)
    hot, dark = y.copy(), np.argwhere(ndimage.maximum_filter(y, 7) < 140)[5::1500]
    hot[tuple(dark.T)] += 3000
    facts = js.restoration.plan(hot, psf=psf)._decisions.facts
    np.testing.assert_array_equal(np.argwhere(facts.observed.y != hot), dark)
    assert np.abs(facts.observed.y - y).max() < 50


@pytest.mark.slow
def test_a_plan_corrects_each_new_image_under_vmap(rng, key):
    truth = ndimage.convolve(200 * SCENE, BEAD)
    ys = truth + rng.normal(0, 2, (3, 128, 128)) + rng.normal(0, 4, (3, 128, 1))
    for y in ys:
        y.flat[rng.choice(y.size, 5)] += 500
    plan = js.restoration.plan(ys[0], psf=BEAD)
    images = jax.vmap(plan.run, (None, 0))(key, ys).image
    for y, image in zip(ys, images, strict=True):
        expected = mse_db(js.restore(y, psf=BEAD).image, 200 * SCENE)
        assert mse_db(image, 200 * SCENE) == pytest.approx(expected, abs=0.2) and image.max() < 260


@pytest.mark.slow
def test_the_tops_of_lines_are_no_outliers(rng):
    places = np.arange(600.0)
    truth = 50 + sum(900 * np.exp(-(((places - at) / 2.5) ** 2)) for at in (100, 290, 470))
    y = truth + rng.normal(0, 5, 600)
    y[[40, 200, 380]] += 400
    assert np.flatnonzero(js.restore(y, noise="impulsive").outliers > 0.5).tolist() == [
        40,
        200,
        380,
    ]


@pytest.mark.slow
def test_a_part_in_focus_is_named(rng):
    sharp = skimage.data.camera()[100:228, 200:328].astype(float)
    blurred = ndimage.convolve(sharp, BEAD)
    y = np.where(np.arange(128) < 48, sharp, blurred) + rng.standard_normal(sharp.shape)
    assert "blur_varies" in [each.code for each in js.restore(y, psf=BEAD).findings]


@pytest.mark.slow
@pytest.mark.heavy
def test_a_width_is_found_through_a_jpeg(rng):
    y = np.rint(255 * ndimage.gaussian_filter(SCENE, 1.8) + rng.standard_normal(SCENE.shape))
    Image.fromarray(y.clip(0, 255).astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=85)
    found, known = (
        js.restore(Image.open(file), psf=psf).image for psf in ("gaussian", "gaussian:1.8")
    )
    assert mse_db(found, 255 * SCENE) < mse_db(known, 255 * SCENE) + 1


def test_noise_that_is_too_smooth_to_measure_is_named(rng):
    noise = ndimage.gaussian_filter(rng.standard_normal((192, 192)), 2.2)
    assert codes(100 + 10 * noise / noise.std() + rng.normal(0, 0.1, noise.shape)) in (
        ["enlarged"],
        ["noise_or_texture"],
    )


def test_offsets_from_before_the_curve_are_removed_in_linear_light(rng):
    light = ndimage.convolve(to_light(0.15 + 0.8 * SCENE), DISK) + rng.normal(0, 0.002, SCENE.shape)
    clean, y = 255 * to_srgb(light), np.rint(255 * to_srgb(light + rng.normal(0, 0.006, (128, 1))))
    facts = js.restoration.plan(y, psf=DISK)._decisions.facts
    assert facts.corrections.curve.name == "srgb"
    left = np.diff(facts.corrections.curve.redone(facts.observed.y) - clean, axis=0)
    assert left.std() < 0.25 * np.diff(y - clean, axis=0).std()


def test_rows_that_are_clipped_to_black_are_no_filled_border(rng):
    y = 60 * SCENE + rng.normal(0, 1, SCENE.shape) + rng.normal(0, 25, (128, 1))
    assert "no_data_value" not in codes(np.rint(y).clip(0))


@pytest.mark.slow
def test_tiles_resume_with_the_curve_and_the_detector_that_they_began_with(rng, tmp_path):
    light = 0.1 + 0.3 * ndimage.gaussian_filter(SCENE, 3) + 0.02 * filtered_noise(rng, SCENE.shape)
    y, options = np.rint(255 * to_srgb(light)), {"tile": 64, "checkpoint": tmp_path / "tiles"}
    first = js.restore(y, gamma="srgb", **options)
    expected = np.array(first.image)
    next(each for each in sorted((tmp_path / "tiles").rglob("*.npz"))[::-1]).unlink()
    again = js.restore(y, gamma="srgb", **options)
    assert first.noise.variation is not None and again.settings["gamma"] == "srgb"
    np.testing.assert_allclose(again.image, expected, atol=1e-3)


@pytest.mark.slow
def test_the_command_takes_the_curve_from_the_file_or_the_flag_and_says_so(rng, tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (55556).to_bytes(4))
    Image.fromarray(photographed(rng).astype(np.uint8)).save(tmp_path / "y.png", pnginfo=chunks)
    cases = {"A gamma of 1.8 was": [], "The sRGB tone curve was": ["--gamma", "sRGB"]}
    for number, (sentence, flags) in enumerate((cases | {None: ["--sigma", "1"]}).items()):
        folder = tmp_path / str(number)
        main(["restore", str(tmp_path / "y.png"), "--psf", "disk:3", "--out", str(folder), *flags])
        page = (folder / "report.html").read_text("utf-8")
        assert sentence in page if sentence else "in linear light" not in page


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 40])
@pytest.mark.heavy
def test_bright_stars_keep_their_flux_on_any_sky(slope, rng):
    x, places = np.zeros((128, 128)), np.mgrid[19:128:30, 19:128:30].reshape(2, -1)
    x[tuple(places)] = fluxes = np.geomspace(1e4, 4e5, 16)
    sky = 250 + np.linspace(0, slope, 128)[None]
    out = js.restore(rng.poisson(ndimage.convolve(x, BEAD) + sky), psf=BEAD, prior="auto")
    found = ndimage.uniform_filter(out.image - sky, 9)[tuple(places)] * 81
    assert out.priors == {"points": 1} and not out.findings
    np.testing.assert_allclose(found, fluxes, rtol=0.05)


def test_a_thin_diagonal_line_is_no_row_of_hot_pixels(rng):
    line = np.diag(np.r_[np.zeros(20), 200 + 20 * np.sin(np.arange(24.0)), np.zeros(20)])
    for scene in (line, line[::-1]):
        assert "spikes" not in codes(50 + scene + rng.normal(0, 3, scene.shape))


@pytest.mark.slow
@pytest.mark.heavy
def test_outliers_that_touch_are_all_found(rng):
    y = ndimage.convolve(200 * SCENE, BEAD) + rng.standard_normal(SCENE.shape)
    cluster = (30, 31, 31), (40, 40, 41)
    y[cluster] += 128, 100, 128
    assert js.restore(y, psf=BEAD, noise="impulsive").outliers[cluster].min() > 0.5


def test_the_border_of_a_blurred_picture_has_no_hot_pixels(rng):
    blurred = ndimage.gaussian_filter(skimage.data.grass().astype(float), 1.5)[100:228, 100:228]
    assert not codes(blurred + rng.normal(0, 0.2, blurred.shape), psf="gaussian:1.5")
