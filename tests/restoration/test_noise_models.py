"""`restore` on the noise of real detectors, simulated. One shape keeps compilation short."""

import io

import numpy as np
import pytest
import skimage
from PIL import Image
from scipy import ndimage, optimize, stats

import jaxsapg as js
from tests.truth import filtered_noise, mse_db

INSIDE = np.s_[40:232, 130:322]
CAMERA = skimage.data.camera()[INSIDE].astype(float)
ASTRONAUT = skimage.data.astronaut()[INSIDE].astype(float)
# Bright cells on a dark ground, from 0 to 1.
CELLS = ndimage.gaussian_filter(1.0 * skimage.data.binary_blobs(192, 0.06, 2, 0.2, rng=0), 1)


def best_total_variation(y, truth):
    """Least error of scikit-image's denoiser; in colour of ours, whose channels share edges."""

    def error(log_weight):
        weight = np.exp(log_weight) * np.std(y - truth)
        if y.ndim == 3:
            return mse_db(
                js.restore(y, sigma=1e3, theta=weight / 1e6, channel_axis=-1).image, truth
            )
        return mse_db(skimage.restoration.denoise_tv_chambolle(y, weight, eps=1e-5), truth)

    return optimize.minimize_scalar(error, bounds=(-2, 1.5), options={"xatol": 0.1}).fun


def jpeg(image):
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=75
    )
    return np.asarray(Image.open(file), float)


def demosaiced(image):
    """Through a Bayer filter, with the missing colours interpolated bilinearly."""
    colour = np.add(*np.indices(image.shape[:2]) % 2)
    sites, tent = colour[..., None] == np.arange(3), np.outer([1, 2, 1], [1, 2, 1])[..., None]
    filled = ndimage.convolve(image * sites, tent) / ndimage.convolve(1.0 * sites, tent)
    return np.where(sites, image, filled)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "record"),
    [
        (CAMERA, lambda x, rng: x + 12 * filtered_noise(rng, x.shape)),
        (ASTRONAUT[..., 1], lambda x, rng: x + 12 * filtered_noise(rng, x.shape)),
        (CAMERA, lambda x, rng: jpeg(x + 10 * rng.standard_normal(x.shape))),
        (CAMERA, lambda x, rng: jpeg(x + 15 * rng.standard_normal(x.shape))),
        (ASTRONAUT, lambda x, rng: jpeg(x + 15 * rng.standard_normal(x.shape))),
        (ASTRONAUT, lambda x, rng: demosaiced(x + 12 * rng.standard_normal(x.shape))),
    ],
    ids=["filtered", "filtered too", "grey JPEG", "noisier JPEG", "colour JPEG", "demosaiced"],
)
def test_correlated_noise_is_removed_nearly_as_by_the_best_weight(truth, record, rng):
    y = record(truth, rng)
    out = js.restore(y, channel_axis=-1 if y.ndim == 3 else None)
    assert "correlated" in out.noise.kind and out.converged
    assert mse_db(out.image, truth) < best_total_variation(y, truth) + 0.5


def test_a_picture_that_is_all_texture_is_not_harmed(rng):
    truth = ndimage.gaussian_filter(skimage.data.gravel()[INSIDE].astype(float), 0.8)
    y = truth + 2 * filtered_noise(rng, truth.shape)
    with pytest.warns(js.RestorationWarning, match="even texture or correlated noise"):
        assert mse_db(js.restore(y).image, truth) < mse_db(y, truth) + 0.3


def counted(peak, gain, offset, read, rng):
    photons = peak * (CELLS + 0.02)
    y = gain * (rng.poisson(photons) + read * rng.standard_normal(CELLS.shape)) + offset
    return y, gain * photons + offset


DETECTORS = pytest.mark.parametrize(
    ("peak", "gain", "offset", "read"),
    [(2, 60, 0, 0), (2, 0.4, 100, 0.5), (20, 0.4, 100, 0), (20, 60, 100, 0.3), (2000, 3, 100, 5)],
)


@DETECTORS
def test_the_level_of_photon_noise_is_at_most_four_per_cent_low(peak, gain, offset, read, rng):
    draws = [counted(peak, gain, offset, read, rng) for _ in range(10)]
    ratios = [js.noise.measure(y).sigma / np.std(y - truth) for y, truth in draws]
    assert 0.96 - 3 * stats.sem(ratios) < np.mean(ratios) < 1 + 3 * stats.sem(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["auto", "poisson"])
@DETECTORS
def test_photon_noise_keeps_its_flux_and_stays_above_the_background(
    noise, peak, gain, offset, read, rng
):
    y, truth = counted(peak, gain, offset, read, rng)
    out = js.restore(y, noise=noise)
    assert out.converged and out.noise.kind == "photon"
    assert out.sigma == pytest.approx(js.noise.measure(y).sigma, rel=0.01)
    assert np.sum(out.image - offset) == pytest.approx(np.sum(y - offset), rel=0.01)
    assert out.image.min() >= out.noise.background >= offset - 0.3 * gain
    assert mse_db(out.image, truth) < best_total_variation(y, truth) + 0.5


def test_the_flux_is_kept_without_the_bound_too(rng):
    y = rng.poisson(2 * CELLS)
    assert js.restore(y, nonnegative=False).image.sum() == pytest.approx(y.sum(), rel=0.01)


def test_plain_counts_have_a_gain_of_one_and_a_given_offset_is_removed(rng):
    counts = rng.poisson(20 * CELLS)
    plain = js.restore(counts, noise="poisson")
    assert (plain.noise.gain, plain.noise.offset, plain.noise.read_noise) == (1, 0, 0)
    shifted = js.restore(counts - 50, noise="poisson", offset=-50)
    np.testing.assert_allclose(shifted.image, plain.image, atol=1e-3)


@pytest.mark.slow
def test_deblurring_does_not_ring_below_the_background(rng):
    y = 200 + rng.poisson(ndimage.gaussian_filter(3000 * (CELLS > 0.5), 2, output=float) + 5)
    free = js.restore(y, psf="gaussian:2", nonnegative=False)
    bound = js.restore(y, psf="gaussian:2")
    assert free.image.min() < 190 < 200 <= bound.image.min()
    assert mse_db(bound.image, 205 + 3000 * (CELLS > 0.5)) < mse_db(
        free.image, 205 + 3000 * (CELLS > 0.5)
    )


def test_white_noise_is_bounded_only_on_request(rng):
    y = 100 * CELLS + 20 * rng.standard_normal(CELLS.shape)
    assert js.restore(y).image.min() < 0 <= js.restore(y, nonnegative=True).image.min()
    assert 3 <= js.restore(y, nonnegative=True, background=3).image.min() < 3.01


@pytest.mark.slow
def test_error_bars_follow_the_brightness(rng):
    truth = 30 * CELLS + 1
    out = js.restore(rng.poisson(truth), uncertainty=True)
    covered, bright = np.abs(out.image - truth) < 1.645 * out.std, truth > 20
    assert min(covered[bright].mean(), covered[~bright].mean()) > 0.85
    assert out.std[bright].mean() > 3 * out.std[truth < 2].mean()


@pytest.mark.slow
def test_white_noise_that_was_assumed_wrongly_is_no_good_fit(rng):
    y = rng.poisson(20 * CELLS + 1)
    with pytest.warns(js.RestorationWarning, match="shows photon noise"):
        out = js.restore(y, noise="gaussian")
    assert out.noise.kind == "white" and out.misfit in out.warnings


def test_theta_is_refined_only_under_noise_that_the_image_bears_out(rng):
    y = CAMERA + 20 * rng.standard_normal(CAMERA.shape)
    right, wrong, forced = (
        js.restore(y, sigma=sigma, refine=refine)
        for sigma, refine in ((20, None), (14, None), (14, True))
    )
    assert (right.settings["refine"], wrong.settings["refine"]) == (True, False)
    assert mse_db(right.image, CAMERA) < mse_db(wrong.image, CAMERA) < mse_db(forced.image, CAMERA)


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["gaussian:2.5", "motion:9,30"])
def test_a_wrong_psf_is_no_good_fit(psf, rng):
    y = ndimage.gaussian_filter(CAMERA, 1.5) + rng.standard_normal(CAMERA.shape)
    with pytest.warns(js.RestorationWarning):
        assert "PSF is probably" in js.restore(y, psf=psf).misfit


def test_a_scene_of_far_less_than_a_photon_a_pixel_is_recovered(rng):
    truth = 0.2 * np.kron(CELLS[:48, :48], np.ones((4, 4)))
    out = js.restore(rng.poisson(truth), noise="poisson")
    assert out.converged and np.corrcoef(out.image.ravel(), truth.ravel())[0, 1] > 0.7


def test_a_residual_that_is_too_large_at_one_brightness_is_no_good_fit(rng):
    truth = np.where(np.arange(192) < 160, 0.0, 50) + np.zeros((192, 1))
    y = truth + np.where(truth > 0, 2.2, 1) * rng.standard_normal(truth.shape)
    with pytest.warns(js.RestorationWarning, match="Where the image is near (49|50)"):
        js.restore(y, sigma=1, theta=2)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [10, 40])
def test_a_cartoon_gets_nearly_the_best_weight(sigma, rng):
    truth = 255 * skimage.data.shepp_logan_phantom()[8:392:2, 8:392:2]
    y = truth + sigma * rng.standard_normal(truth.shape)
    assert mse_db(js.restore(y).image, truth) < best_total_variation(y, truth) + 0.2


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (np.full((9, 9), 7), {"psf": "box:3", "uncertainty": True}),
        (np.zeros(20), {"noise": "poisson"}),
        (np.ones((8, 8, 1)) * [1, 2, 3], {"channel_axis": -1, "mask": np.eye(8)}),
    ],
)
def test_a_constant_image_comes_back_unchanged(y, options):
    with pytest.warns(js.RestorationWarning, match="constant"):
        out = js.restore(y, **options)
    np.testing.assert_array_equal(out.image, y)
    assert out.converged and out.sigma == 0


def test_a_constant_frame_loses_its_background():
    with pytest.warns(js.RestorationWarning, match="constant"):
        assert np.all(js.restore(np.full((9, 9), 110), noise="poisson", background=100).image == 10)


@pytest.mark.parametrize("noise", ["auto", "poisson"])
@pytest.mark.parametrize(("gain", "offset", "read"), [(4, 100, 0), (3, 60, 1.5)])
def test_whole_numbers_with_a_gain_are_not_taken_for_counts(noise, gain, offset, read, rng):
    """Their mean is near their variance, as that of counts is."""
    y = gain * rng.poisson(40 * CELLS + 2) + offset + np.round(rng.normal(0, read, CELLS.shape))
    out = js.restore(y, noise=noise, theta=0.05)
    assert out.settings["gain"] == out.noise.gain == pytest.approx(gain, rel=0.12)


@pytest.mark.slow
@pytest.mark.heavy
def test_hot_pixels_at_full_scale_are_outliers_and_no_filler(rng):
    y = np.round(200 + 3000 * CELLS[:64, :72] + rng.normal(0, 20, (64, 72)))
    hot = rng.random(y.shape) < 0.003
    out = js.restore(np.where(hot, 65535, y), noise="impulsive")
    assert out.image.max() < 3400 and np.all(out.outliers[hot] > 0.5)
