import warnings

import jax
import numpy as np
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from jaxsapg._core.arrays import widened
from jaxsapg.restoration._blind import _regions, with_found_kernel
from jaxsapg.restoration._blind._simpler import simpler_than
from jaxsapg.restoration._inspect import FoundKernel, is_in_focus
from jaxsapg.restoration._restore import _source
from tests.truth import hook, likeness, mse_db

slow = pytest.mark.slow
pytestmark = pytest.mark.heavy
# All pictures have one shape, so that they share their compiled code.
COLOURS = skimage.transform.downscale_local_mean(skimage.data.astronaut(), (2, 2, 1))[:192, 32:224]
SCENE = COLOURS.mean(-1)


def noisy(image, sigma=1.0):
    return image + sigma * np.random.default_rng(0).standard_normal(image.shape)


def restored(y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.RestorationWarning)
        out = js.restore(y, **options)
    return out, {each.code for each in out.findings}


def error_db(image, truth):
    """At the best shift of whole pixels, since a shake has no centre."""
    moves = [(i, j) for i in range(-2, 3) for j in range(-2, 3)]
    return min(mse_db(np.roll(image, m, (0, 1))[8:-8, 8:-8], truth[8:-8, 8:-8]) for m in moves)


@slow
def test_a_shake_is_found_undone_planned_for_and_stored(tmp_path):
    y = noisy(ndimage.convolve(SCENE, hook()))
    out = js.restore(y, psf="blind")
    assert likeness(out.psf, hook()) > 0.97
    assert out.psf.min() >= 0 and out.psf.sum() == pytest.approx(1)
    assert error_db(out.image, SCENE) < error_db(y, SCENE) - 5
    assert out.provenance["psf"] == out.settings["psf"] == "blind"
    assert "found from the data alone" in js.report.render(out, "shaken")

    plan = js.restoration.plan(y, psf="blind")
    np.testing.assert_allclose(plan.run(jax.random.key(0), y).image, out.image, atol=0.5)
    js.io.save(tmp_path / "out.npz", out)
    np.testing.assert_array_equal(js.io.load(tmp_path / "out.npz").result.psf, out.psf)


@slow
def test_a_colour_photograph_with_a_tone_curve_and_clipped_lights():
    light = (COLOURS / 255) ** 2.2
    light[40::50, 30::60] = 300
    blurred = noisy(ndimage.convolve(light, hook()[..., None]), 0.002).clip(0, 1)
    y = np.rint(255 * blurred ** (1 / 2.2)).astype(np.uint8)
    out, _ = restored(y, psf="blind", channel_axis=-1, gamma=2.2)
    assert likeness(out.psf, hook()) > 0.95


@slow
def test_noise_that_the_finest_differences_miss_does_not_put_a_spike_in_the_kernel():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SCENE.shape), 0.8)
    y = ndimage.convolve(SCENE, hook()) + 5 * grain / grain.std()
    found = with_found_kernel(_source(y, **js.restore.__kwdefaults__ | {"psf": "blind"}))
    assert likeness(found.psf, hook()) > 0.9


@slow
def test_a_sharp_picture_comes_back_as_with_no_psf():
    y = noisy(SCENE, 3)
    with pytest.warns(js.RestorationWarning, match="No blur was found"):
        out = js.restore(y, psf="blind")
    assert out.psf is None and out.findings[0].severity == "note"
    np.testing.assert_array_equal(out.image, js.restore(y).image)


@slow
def test_a_blur_that_varies_is_named():
    y = ndimage.convolve(SCENE, hook())
    y[96:, 96:] = ndimage.convolve(SCENE, js.psf.motion(11, 45))[96:, 96:]
    assert "psf_varies" in restored(noisy(y), psf="blind")[1]


@slow
def test_a_rough_psf_is_refined_in_tiles_as_in_the_whole():
    true, rough = js.psf.gaussian(2.0), js.psf.gaussian(1.4)
    y, wanted = noisy(ndimage.convolve(SCENE, true)), js.psf.Blind(start=rough)
    out, before = js.restore(y, psf=wanted), restored(y, psf=rough)[0]
    assert likeness(out.psf, true) > 0.99 > likeness(rough, true)
    assert mse_db(out.image, SCENE) < mse_db(before.image, SCENE) - 1
    assert mse_db(restored(y, psf=wanted, tile=96)[0].image, SCENE) < mse_db(out.image, SCENE) + 0.2


@slow
@pytest.mark.parametrize("blur", ["motion:11,30", "gaussian:1.5"])
def test_a_family_that_does_not_fit_names_blind_and_one_that_fits_does_not(blur):
    out, codes = restored(noisy(ndimage.convolve(SCENE, js.psf.parse(blur))), psf="gaussian")
    assert ("psf_shape" in codes) == ("--psf blind" in str(out.warnings)) == ("motion" in blur)


@slow
def test_a_psf_whose_haze_would_be_taken_for_blur_is_kept_and_says_so():
    psf = js.psf.widefield(
        (200, 80, 80), aperture=1.3, wavelength=520, index=1.515, shape=(15, 47, 47)
    )
    source = _source(
        np.zeros((16, 48, 48)), **js.restore.__kwdefaults__ | {"psf": js.psf.Blind(start=psf)}
    )
    kept = with_found_kernel(source)
    assert [each.code for each in kept.findings] == ["psf_kept"] and kept.found is None
    np.testing.assert_allclose(kept.psf, psf / psf.sum())


@slow
def test_a_signal_is_restored_with_error_bars_that_cover_it():
    rng = np.random.default_rng(1)
    x = np.cumsum(rng.standard_normal(3000) * (rng.random(3000) < 0.03))
    y = noisy(ndimage.convolve(x, js.psf.box(9, 1)), 0.02)
    out = js.restore(y, psf="blind:25", uncertainty=True)
    assert mse_db(out.image, x) < mse_db(y, x) - 10
    assert np.mean(abs(out.image - x) < 2 * out.std) > 0.9


@slow
def test_a_stack_is_restored_better_from_its_refined_psf():
    cubes = np.random.default_rng(0).random((3, 6, 6)) < 0.4
    x, point = np.kron(cubes, np.ones((8, 8, 8))), np.pad(np.ones((1, 1, 1)), 4)
    y = noisy(ndimage.gaussian_filter(x, (2, 1.5, 1.5)), 0.01)
    rough = ndimage.gaussian_filter(point, (1.3, 1, 1))
    before, after = (restored(y, psf=psf)[0] for psf in (rough, js.psf.Blind(start=rough)))
    assert mse_db(after.image, x) < mse_db(before.image, x) - 3


def test_a_lumpy_kernel_gives_way_to_the_true_disk_and_a_shake_does_not(rng):
    def simpler(found, true):
        y = noisy(ndimage.convolve(SCENE, true))
        return simpler_than(widened(found, (25, 25)), _regions.Grey(y, y < np.inf), None)

    disk = js.psf.disk(4.2)
    lumpy = disk * rng.exponential(size=disk.shape)
    assert likeness(simpler(lumpy / lumpy.sum(), disk), disk) > 0.99 > likeness(lumpy, disk)
    assert simpler(hook(), hook()) is None


def test_straight_lines_of_the_scene_are_not_taken_for_a_streak():
    y, streak = noisy(skimage.data.brick()[128:384, 128:384], 2.5), np.zeros((31, 31))
    streak[:, 15] = 0.6 / 30
    streak[15, 15] = 0.4
    assert is_in_focus(simpler_than(streak, _regions.Grey(y, y < np.inf), None))


def test_a_shake_is_not_denied_because_the_camera_smoothed_the_fine_detail():
    y = noisy(ndimage.convolve(SCENE, hook()) ** 0.45 * 20, 2)
    y = noisy(ndimage.gaussian_filter(y, 0.75), 0.05)
    assert simpler_than(widened(hook(), (25, 25)), _regions.Grey(y, y < np.inf), None) is None


def test_what_cannot_be_tiled_is_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(js.blind, "coarse_to_fine", None)
    with pytest.raises(ValueError, match="seams"):
        js.restore(SCENE, psf="blind", prior="auto", tile=96)


def test_a_constant_image_needs_no_search():
    assert restored(np.full((32, 32), 7.0), psf="blind")[1] == {"constant"}


def test_the_error_of_a_kernel_shows_at_the_edges_alone():
    scene = np.kron([[0.0, 4.0]], np.ones((30, 30)))
    slip = np.array([[[0.1, -0.1, 0]], [[-0.1, 0.1, 0]]])
    errors = FoundKernel("blind", filters=slip).errors(scene, (0, 1))
    # Each sample leaves a line of height 0.4, and pooling keeps the sum of its squares.
    np.testing.assert_allclose(np.sum(errors**2, 1), 0.4**2, rtol=1e-3)
    assert errors[:, :15].max() < 1e-6 > errors[:, 45:].max()


def test_a_large_image_gives_the_block_with_edges_from_each_quarter(monkeypatch, rng):
    monkeypatch.setattr(_regions, "_MOST_PIXELS", 4 * 32**2)
    y = rng.normal(0, 0.01, (192, 192))
    y[:96, :96] += 9 * np.sin(np.arange(96) / 3)  # stripes, which tell nothing along them
    corners = [(64, 0), (0, 128), (128, 32), (160, 160)]
    for number, (row, column) in enumerate(corners):
        y[row : row + 32, column : column + 32] = 10 * number + rng.random((32, 32))
    options = js.restore.__kwdefaults__
    blocks = _regions.regions(_source(y, **options), (5, 5))
    assert [int(each.y.mean()) for each in blocks] == [0, 10, 20, 30]
    assert blocks[0].y.min() >= 0
    picture = _regions.grey(blocks)
    assert [int(np.median(each.y[each.mask])) for each in picture.quarters()] == [0, 10, 20, 30]
    assert picture.mask.sum() == 4 * 32**2 < picture.mask.size
