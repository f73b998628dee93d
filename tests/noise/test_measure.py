import dataclasses
import itertools

import jax
import numpy as np
import pytest
import skimage
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize, stats

import jaxsapg as js
from tests.truth import PSF, assert_gaussian, circulant, filtered_noise

CAMERA = skimage.data.camera().astype(float)
SMALL = CAMERA[::2, ::2]


def stripes(period):
    return 128 + 60 * np.sin(2 * np.pi * np.add(*np.indices((128, 128))) / period)


@pytest.mark.parametrize("sigma", [10, 20, 40])
@pytest.mark.parametrize(
    "scene",
    [SMALL, skimage.data.brick()[:256, :256], stripes(3.3), stripes(12), np.zeros((16, 48, 48))],
    ids=["camera", "brick", "fine stripes", "wide stripes", "volume"],
)
def test_white_noise_is_found_to_be_white(scene, sigma, rng):
    detector = js.noise.measure(scene + sigma * rng.standard_normal(scene.shape))
    assert detector.kind == "white" and detector.lower is detector.upper is None
    assert detector.sigma == pytest.approx(sigma, rel=0.05)


def test_the_noise_of_a_short_signal_is_unbiased(rng):
    steps = np.repeat([2.0, 9, 4, 7, 1], 80)
    found = [js.noise.measure(steps + rng.standard_normal(400)).sigma for _ in range(100)]
    assert np.mean(found) == pytest.approx(1, abs=0.03) and np.std(found) < 0.1


@pytest.mark.parametrize(
    ("peak", "read", "gain", "offset"),
    [
        (*photons, *units)
        for photons in itertools.product([2, 20, 2000], [0, 1.5])
        for units in [(0.4, 100), (60, 0)]
    ],
)
@pytest.mark.parametrize("name", ["camera", "cell"])
def test_photon_noise_is_fitted_at_every_brightness(name, peak, read, gain, offset, rng):
    scene = ndimage.gaussian_filter(getattr(skimage.data, name)().astype(float), 1)
    photons = peak * scene / scene.max()
    y = gain * (rng.poisson(photons) + read * rng.standard_normal(scene.shape)) + offset
    levels = np.percentile(photons, [2, 25, 50, 75, 98])
    found = js.noise.measure(y).std(gain * levels + offset)
    np.testing.assert_allclose(found, gain * np.sqrt(levels + read**2), rtol=0.15)


def test_a_given_offset_separates_the_read_noise(rng):
    y = 2 * rng.poisson(SMALL / 5) + 6 * rng.standard_normal(SMALL.shape) + 500
    detector = js.noise.measure(y, offset=500)
    assert (detector.offset, detector.kind) == (500, "photon")
    assert (detector.gain, detector.read_noise) == pytest.approx((2, 6), rel=0.1)


def test_each_channel_has_its_own_noise(rng):
    gains = np.array([1.0, 8.0])[:, None, None]
    detector = js.noise.measure(gains * rng.poisson([SMALL / 8] * 2), channel_axis=0)
    np.testing.assert_allclose(detector.gain, [1, 8], rtol=0.1)
    y = SMALL[..., None] + [10, 30] * rng.standard_normal((256, 256, 2))
    np.testing.assert_allclose(js.noise.measure(y, channel_axis=2).read_noise, [10, 30], rtol=0.05)


def test_correlation_between_neighbours_and_channels(rng):
    own, shared = filtered_noise(rng, (3, 256, 256)), filtered_noise(rng, (256, 256))
    noise = 15 * (own + shared) / np.sqrt(2)
    detector = js.noise.measure(ndimage.gaussian_filter(SMALL, 2) + noise, channel_axis=0)
    assert detector.kind == "correlated"
    assert detector.sigma == pytest.approx(15, rel=0.1)
    neighbours = np.mean(noise[..., 1:] * noise[..., :-1]) / 15**2
    assert detector.correlation() == pytest.approx(neighbours, abs=0.05)
    np.testing.assert_allclose(detector.channel_correlation, 0.5 + 0.5 * np.eye(3), atol=0.07)

    draw = detector.correlate(rng.standard_normal(noise.shape))
    np.testing.assert_allclose(np.cov(draw.reshape(3, -1)), detector.channel_correlation, atol=0.03)
    assert np.mean(draw[:, 2:] * draw[:, :-2]) == pytest.approx(detector.correlation(2), abs=0.02)


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_texture_is_not_taken_for_correlated_noise(name, rng):
    scene = ndimage.gaussian_filter(getattr(skimage.data, name)()[:256, :256].astype(float), 0.8)
    assert js.noise.measure(scene + 2 * filtered_noise(rng, scene.shape)).sigma < 0.15 * scene.std()


def test_edges_between_colours_of_one_brightness_are_not_taken_for_noise(rng):
    dots = ndimage.gaussian_filter(skimage.data.binary_blobs(256, 0.04, 2, 0.06, rng=0) * 1.0, 1)
    y = 100 + dots * np.array([60, -60, 0])[:, None, None] + 2 * filtered_noise(rng, (3, 256, 256))
    assert js.noise.measure(y, channel_axis=0).sigma == pytest.approx(2, rel=0.25)


def test_sharp_texture_is_not_all_taken_for_white_noise(rng):
    grass = skimage.data.grass()[128:384, 128:384]
    assert js.noise.measure(grass + 5 * rng.standard_normal(grass.shape)).sigma < 7


@pytest.mark.parametrize("psf", ["motion:9,30", "gaussian:0.8", "box:5"])
def test_blurred_texture_is_not_taken_for_correlated_noise(psf, rng):
    blurred = ndimage.convolve(skimage.data.grass()[:256, :256].astype(float), js.psf.parse(psf))
    detector = js.noise.measure(blurred + rng.standard_normal(blurred.shape), psf=psf)
    assert detector.kind == "white" and detector.sigma == pytest.approx(1, rel=0.15)


def test_clipped_pixels_are_found_and_left_out(rng):
    y = np.clip(
        np.round(
            1.4 * ndimage.gaussian_filter(SMALL, 1) - 30 + 10 * rng.standard_normal(SMALL.shape)
        ),
        0,
        255,
    )
    detector = js.noise.measure(y)
    assert (detector.kind, detector.lower, detector.upper) == ("white", 0, 255)
    assert detector.sigma == pytest.approx(10, rel=0.1)
    assert js.noise.measure(rng.poisson(SMALL / 100)).lower is None


def test_photon_noise_is_measured_between_missing_pixels(rng):
    seen = rng.random(SMALL.shape) < 0.7
    detector = js.noise.measure(seen * 5 * rng.poisson(SMALL / 5), mask=seen)
    assert detector.gain == pytest.approx(5, rel=0.15)


def test_units_and_layout_do_not_matter(rng):
    y = rng.poisson(np.stack([SMALL, SMALL.T]) / 10).astype(float)
    first = js.noise.measure(y, channel_axis=0)
    second = js.noise.measure(1e-20 * np.moveaxis(y, 0, -1), channel_axis=-1)
    np.testing.assert_allclose(1e20 * second.gain, first.gain, rtol=1e-3)


def test_what_cannot_be_measured_is_refused():
    for y in (np.ones((30, 30)), np.arange(6.0)):
        with pytest.raises(js.noise.UnmeasurableError):
            js.noise.measure(y)
    with pytest.raises(ValueError, match="form must be one of"):
        js.noise.measure(SMALL, form="poisson")


@pytest.mark.slow
def test_the_likelihood_is_the_gaussian_of_the_detectors_own_draws(rng):
    shape, frequencies = (2, 6, 7), np.arange(18) / 24
    spectrum = (0.2 + np.exp(-20 * frequencies**2))[:, None, None] * np.array([[1, 0.4], [0.4, 1]])
    detector = js.noise.Detector(
        1.0, np.array([0.5, 2]), np.zeros(2), np.ones(2), spectrum, channel_axis=-3
    )
    x, y = 10 + rng.standard_normal((2, *shape))
    units = np.eye(y.size).reshape(-1, *shape)
    root = np.stack([(detector.local_std(y) * detector.correlate(u)).ravel() for u in units], 1)
    blur = np.kron(np.eye(2), circulant(PSF, shape[1:]))
    likelihood = detector.likelihood(y, js.operators.Convolution(PSF, shape, axes=(1, 2)))

    expected = stats.multivariate_normal(blur @ x.ravel(), root @ root.T).logpdf(y.ravel())
    # The root of the spectrum is interpolated in the one, and the spectrum in the other.
    assert -likelihood.energy(x) - likelihood.log_normaliser() == pytest.approx(expected, abs=0.2)
    np.testing.assert_allclose(likelihood.grad(x), jax.grad(likelihood.energy)(x), atol=1e-5)
    hessian = jax.hessian(likelihood.energy)(x).reshape(y.size, -1)
    assert np.linalg.eigvalsh(hessian).max() <= likelihood.curvature().largest


@pytest.mark.slow
def test_the_likelihood_serves_estimate_and_sample(key, rng):
    y = 3 * rng.standard_normal((64, 64)) + filtered_noise(rng, (64, 64))
    measured = js.noise.measure(filtered_noise(rng, (256, 256)))
    detector = dataclasses.replace(measured, spectrum=measured.spectrum + 0.1)
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    noise, power = detector.sigma**2 * detector.power(radius), np.abs(np.fft.fft2(y) / 64) ** 2
    theta = optimize.minimize_scalar(
        lambda t: np.sum(np.log(1 / t + noise) + power / (1 / t + noise)), bounds=(0.01, 1)
    ).x

    fit = js.estimate(key, js.Model(detector.likelihood(y), js.priors.Quadratic()))
    assert fit.converged and fit.params["theta"] == pytest.approx(theta, rel=0.01)
    variance = np.mean(1 / (theta + 1 / noise))
    assert np.mean(js.sample(key, fit.model).std ** 2) == pytest.approx(variance, rel=0.02)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([0.0, 0.3, 1.0]), st.floats(-2, 3), st.floats(0.05, 5))
def test_the_prox_of_a_clipped_value_is_the_minimiser(y, start, step):
    def objective(u):
        is_free = (y == 0 and u < 0) or (y == 1 and u > 1)
        return (0 if is_free else (u - y) ** 2 / (2 * 0.5**2)) + (u - start) ** 2 / (2 * step)

    likelihood = js.likelihoods.ClippedGaussian([y], sigma=0.5, lower=0, upper=1)
    best = optimize.minimize_scalar(objective, bounds=(-3, 4), options={"xatol": 1e-7})
    assert likelihood.loss_prox(np.array([start]), step)[0] == pytest.approx(best.x, abs=1e-4)
    assert likelihood.energy(np.array([start])) == pytest.approx(objective(start), abs=1e-4)


def test_the_correlation_of_a_patch_is_that_of_the_detectors_own_draws(rng):
    power = np.linspace(2, 0.1, 18)[:, None, None] * np.array([[1, 0.5], [0.5, 1]])
    detector = js.noise.Detector(1.0, 0, 0, np.ones(2), power, channel_axis=-1)
    noise = detector.correlate(rng.standard_normal((300, 300, 2)))
    patches = noise.reshape(150, 2, 100, 3, 2).swapaxes(1, 2).reshape(-1, 12)
    assert_gaussian(patches, np.zeros(12), detector.patch_correlation((2, 3)))


def test_a_noiseless_picture_in_whole_steps_has_the_noise_of_their_rounding():
    ramp = 5 * np.round(np.linspace(0, 40, 64))[:, None] * np.ones(64)
    assert js.noise.measure(ramp).sigma == pytest.approx(5 / np.sqrt(12), rel=1e-3)
