import io

import numpy as np
import pytest
import skimage
from PIL import Image
from scipy import ndimage

import jaxsapg as js
from tests.truth import PSF, SIGMA, mse_db, photograph

Y, TRUTH = photograph()


@pytest.fixture(scope="module")
def plain():
    return js.restore(Y, psf=PSF)


def test_the_defaults_come_near_the_best_theta_on_real_borders(plain):
    best = min(
        mse_db(js.restore(Y, psf=PSF, sigma=SIGMA, theta=t).image, TRUTH)
        for t in np.geomspace(0.005, 0.2, 12)
    )
    assert plain.converged and plain.misfit is None and plain.std is None
    assert plain.sigma == pytest.approx(SIGMA, rel=0.1)
    assert mse_db(plain.image, TRUTH) < min(best + 0.25, mse_db(Y, TRUTH) - 3)
    assert repr(plain).startswith("Restoration(64×72, theta=0.0")


@pytest.mark.parametrize(("scale", "offset"), [(1 / 255, 0), (257, 0), (1, 1000), (1e-30, 0)])
def test_units_do_not_matter(plain, scale, offset):
    out = js.restore(scale * Y + offset, psf=5 * PSF)
    np.testing.assert_allclose((out.image - offset) / scale, plain.image, atol=0.05)
    assert out.theta * scale == pytest.approx(plain.theta, rel=1e-3)


def test_types_and_layouts_do_not_matter_and_compile_nothing(compilations):
    whole = Y.round().clip(0, 255)
    expected = js.restore(whole, psf=PSF).image
    compilations.clear()
    for same in (
        whole.astype(np.uint8),
        whole.astype(">i2"),
        np.asfortranarray(whole),
        whole.tolist(),
    ):
        np.testing.assert_array_equal(js.restore(same, psf=PSF.tolist()).image, expected)
    assert not compilations


def test_theta_is_the_weight_in_the_stated_objective():
    out = js.restore(Y, sigma=3.0, theta=0.5)
    expected = skimage.restoration.denoise_tv_chambolle(Y, 4.5, eps=1e-14, max_num_iter=40_000)
    # Twice the solver's tolerance of 0.003 σ. One per cent more θ gives 0.03.
    assert np.std(out.image - expected) < 2 * 0.003 * 3.0


@pytest.mark.parametrize(
    "psf",
    [PSF, np.ones((4, 4)), np.triu(np.ones((5, 4))) + np.eye(5, 4, 0)],
    ids=["odd", "even", "lopsided"],
)
def test_a_point_source_stays_on_its_pixel(psf, rng):
    scene = np.zeros((64, 72))
    scene[20, 31] = 1000
    y = ndimage.convolve(scene, psf / psf.sum()) + 0.1 * rng.standard_normal(scene.shape)
    image = js.restore(y, psf=psf, sigma=0.1, theta=0.1).image
    assert image[20, 31] > 900


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["wavelet", "tgv"])
def test_the_other_priors_restore_about_as_well(plain, prior):
    out = js.restore(Y, psf=PSF, prior=prior)
    assert out.converged
    assert mse_db(out.image, TRUTH) < mse_db(plain.image, TRUTH) + 1.2


def test_missing_pixels_are_filled_in(rng):
    seen = rng.random(Y.shape) < 0.6
    masked = js.restore(np.where(seen, Y, 1e6), psf=PSF, mask=seen)
    assert mse_db(masked.image, TRUTH) < mse_db(Y, TRUTH) - 1
    np.testing.assert_array_equal(
        js.restore(np.where(seen, Y, np.nan), psf=PSF, nan_is_missing=True).image, masked.image
    )


@pytest.mark.slow
def test_a_noise_map_beats_a_single_level(rng):
    levels = np.where(rng.random(Y.shape) < 0.3, 30.0, SIGMA)
    y = Y + np.sqrt(levels**2 - SIGMA**2) * rng.standard_normal(Y.shape)
    assert (
        mse_db(js.restore(y, psf=PSF, sigma=levels).image, TRUTH)
        < mse_db(js.restore(y, psf=PSF).image, TRUTH) - 2
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_outliers_are_found_and_ignored(rng):
    hit = rng.random(Y.shape) < 0.05
    y = np.where(hit, rng.uniform(0, 255, Y.shape), Y)
    out = js.restore(y, psf=PSF, noise="impulsive")
    with pytest.warns(js.RestorationWarning):
        gaussian = js.restore(y, psf=PSF)
    assert "impulsive" in gaussian.warnings[-1]
    assert mse_db(out.image, TRUTH) < mse_db(gaussian.image, TRUTH) - 3
    assert np.mean((out.outliers > 0.5) == hit) > 0.99
    assert out.parameters["outlier_rate"] == pytest.approx(0.05, abs=0.015)


def test_photon_counts_give_a_non_negative_image_in_the_datas_units(rng):
    counts = rng.poisson(np.maximum(Y, 0) / 2 + 3)
    out = js.restore(4.0 * counts, psf=PSF, noise="poisson", gain=4, background=12)
    assert out.image.min() >= 0 and out.misfit is None
    assert mse_db(out.image / 2, TRUTH) < mse_db(2 * (counts - 3), TRUTH) - 2


@pytest.mark.slow
@pytest.mark.heavy
def test_the_width_of_a_gaussian_psf_is_estimated(rng):
    blurred = ndimage.gaussian_filter(skimage.data.camera().astype(float), 2)[100:196, 190:286]
    out = js.restore(blurred + 2 * rng.standard_normal(blurred.shape), psf="gaussian")
    assert out.parameters["width"] == pytest.approx(2, rel=0.15)
    assert out.psf.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("psf", ["disk", js.psf.Parametric("disk")], ids=["name", "family"])
def test_the_radius_of_a_disk_is_found_far_from_the_usual_start(psf, rng):
    blurred = ndimage.convolve(skimage.data.camera().astype(float), js.psf.disk(5))[
        100:196, 190:286
    ]
    out = js.restore(blurred + rng.standard_normal(blurred.shape), psf=psf)
    assert out.parameters["radius"] == pytest.approx(5, rel=0.05)


def test_error_bars_have_the_size_of_the_errors():
    out = js.restore(Y, psf=PSF, uncertainty=True)
    assert 0.85 < np.mean(np.abs(out.image - TRUTH) < 1.645 * out.std) <= 1
    assert out.std.mean() < 3 * np.std(out.image - TRUTH)
    assert [axes.get_title() for axes in out.plot().axes][:4] == [
        "Data",
        "Restored",
        "Residual",
        "Standard deviation",
    ]


@pytest.mark.slow
def test_colour_signals_and_volumes(rng):
    colour = skimage.data.astronaut()[90:131, 200:237].astype(float)
    steps = np.repeat(rng.normal(0, 50, 11), 23)[:251]
    blocks = np.kron(rng.normal(0, 50, (3, 3, 3)), np.ones((4, 7, 7)))
    cases = [
        (colour, PSF[..., None], {"channel_axis": -1}),
        (steps, np.ones(5) / 5, {}),
        (blocks, js.psf.box(3, 3), {"spacing": (2, 1, 1)}),
    ]
    for truth, psf, options in cases:
        y = ndimage.convolve(truth, psf) + rng.standard_normal(truth.shape)
        assert (
            mse_db(js.restore(y, psf=psf.squeeze(), **options).image, truth) < mse_db(y, truth) - 3
        )


@pytest.mark.slow
@pytest.mark.heavy
def test_patches_give_the_theta_of_the_whole_image(rng):
    y = skimage.data.camera()[::2, ::2] + 5 * rng.standard_normal((256, 256))
    whole, patches = (js.restore(y, refine=False, patches_above=n) for n in (2**19, 2**14))
    assert patches.theta == pytest.approx(whole.theta, rel=0.1)


@pytest.mark.slow
def test_measured_psfs(plain, rng):
    noisy = 1000 * np.pad(PSF, 1) + rng.normal(0, 0.5, (7, 7))
    assert (
        mse_db(js.restore(Y, psf=np.pad(noisy, 60)).image, TRUTH) < mse_db(plain.image, TRUTH) + 0.5
    )
    with pytest.warns(js.RestorationWarning, match=r"off centre by \(0.0, 1.9\)"):
        js.restore(
            Y, psf=np.outer([1, 2, 3, 2, 1], [0.01, 0, 0, 0, 0.5]), theta=0.1, trust_psf=True
        )
    strip = js.restore(Y[:3], psf=PSF, sigma=SIGMA, theta=0.03)
    assert mse_db(strip.image, TRUTH[:3]) < mse_db(Y[:3], TRUTH[:3]) + 1


@pytest.mark.slow
@pytest.mark.heavy
def test_noise_that_jpeg_has_smoothed_is_not_amplified(rng):
    scene, inside = skimage.data.camera().astype(float), np.s_[100:196, 190:286]
    y = ndimage.gaussian_filter(scene, 2)[inside] + rng.standard_normal((96, 96))
    Image.fromarray(y.round().astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=85)
    with pytest.warns(js.RestorationWarning, match="sigma was raised|not white"):
        white = js.restore(Image.open(file), psf="gaussian:2", noise="gaussian")
    assert "not white" in white.misfit and "sigma was raised" in white.warnings[1]
    auto = js.restore(Image.open(file), psf="gaussian:2")
    assert auto.noise.kind == "correlated"
    for out in (white, auto):
        assert mse_db(out.image, scene[inside]) < mse_db(y, scene[inside]) - 2


@pytest.mark.slow
def test_what_looks_wrong_is_said(rng):
    with pytest.warns(js.RestorationWarning, match="not white"):
        assert "not white" in js.restore(Y, psf=np.ones((5, 5)), sigma=0.5, theta=1.0).misfit
    with pytest.warns(js.RestorationWarning, match="channel_axis=-1"):
        js.restore(rng.normal(size=(8, 8, 3)), sigma=0.1, theta=1.0)
    with pytest.warns(js.RestorationWarning, match="saturated"):
        js.restore(np.minimum(Y, np.percentile(Y, 80)), psf=PSF)
    with pytest.warns(js.RestorationWarning, match="No structure|did not settle"):
        assert not js.restore(rng.standard_normal(Y.shape), sigma=5.0).converged


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.where(Y > 200, np.nan, Y), {}, "nan_is_missing=True"),
        (np.where(Y > 200, np.inf, Y), {}, "infinite"),
        (np.ones((1, 1)), {}, "too few pixels"),
        (Y, {"psf": np.zeros((0, 3))}, "empty"),
        (Y, {"psf": [[1, -1]]}, "sums to zero"),
        (Y, {"psf": [1, 2, 1]}, "PSF has 1 axes"),
        (Y, {"mask": np.ones((3, 3))}, "mask has shape"),
        (Y, {"mask": np.zeros(Y.shape)}, "every pixel"),
        (Y, {"sigma": 0}, "sigma must be positive"),
        (Y, {"sigma": -np.ones(Y.shape)}, "sigma must be positive"),
        (Y, {"prior": "TV"}, "one of 'tv'"),
        (Y - 100, {"noise": "poisson"}, "cannot be negative"),
        (Y, {"noise": "poisson", "offset": 1000}, "not below the image's mean"),
        (Y, {"gain": 2}, "pass noise='poisson'"),
        (Y, {"offset": np.nan}, "offset has 1 NaN"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        js.restore(y, **options)


def test_a_job_too_large_is_refused_before_it_is_copied():
    with pytest.raises(MemoryError, match="GB"):
        js.restore(np.broadcast_to(np.uint8(0), (10**6, 10**6)))
