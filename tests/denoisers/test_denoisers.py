import functools

import jax
import numpy as np
import pytest
import skimage

import jaxsapg as js
from jaxsapg.denoisers._nonlocal_bayes import _inverse
from tests.truth import filtered_noise, mse_db

BRICKS = skimage.data.brick()[:64, :72].astype(float)


def test_the_inverse_of_the_groups_is_numpys(rng):
    roots = rng.normal(size=(3, 16, 40)).astype(np.float32)
    with jax.default_matmul_precision("highest"):  # as its callers have it
        found = _inverse(roots @ roots.mT)
    np.testing.assert_allclose(found, np.linalg.inv(roots @ roots.mT), atol=1e-6)


@pytest.mark.slow
def test_multiscale_beats_non_local_means_and_is_the_same_when_traced(rng):
    ys = BRICKS + 10 * rng.standard_normal((2, *BRICKS.shape))
    plain = js.denoisers.multiscale(ys[1], 10.0)
    means = (skimage.restoration.denoise_nl_means(ys[1], 5, 6, h, sigma=10) for h in (4, 6, 8, 10))
    assert mse_db(plain, BRICKS) < min(mse_db(each, BRICKS) for each in means) - 0.5
    traced = jax.jit(jax.vmap(js.denoisers.multiscale))(ys, np.full(2, 10.0))
    assert np.std(traced[1] - plain) < 0.03 * 10


@pytest.mark.slow
def test_a_detector_brings_its_correlation(rng):
    truth = skimage.data.brick()[:128, :128].astype(float)
    y = truth + 10 * filtered_noise(rng, truth.shape)
    detector = js.noise.measure(y)
    white, correlated = (js.denoisers.multiscale(y, noise) for noise in (detector.sigma, detector))
    assert mse_db(correlated, truth) < mse_db(white, truth) - 2


@pytest.mark.slow
def test_a_denoiser_is_a_prior_that_fills_gaps(key, rng):
    truth, seen = BRICKS[:32, :32], rng.random((32, 32)) < 0.5
    mixture = js.priors.PatchMixture.fit(key, skimage.data.brick()[100:300], classes=4)
    denoise = functools.partial(js.denoisers.mixture_filter, noise=4.0, mixtures=mixture)
    likelihood = js.likelihoods.Gaussian(truth, js.operators.Mask(seen), 2.0)
    model = js.Model(likelihood, js.priors.Denoiser(denoise, 4.0))
    start = np.where(seen, truth, truth.mean())
    run = jax.jit(lambda: js.sample(key, model, steps=300, position=start, confirm=False).mean)
    assert mse_db(run(), truth) < mse_db(start, truth) - 10


@pytest.mark.parametrize(
    ("noise", "guess", "message"),
    [
        (0.0, BRICKS, "must be positive"),
        (np.ones(5), BRICKS, "broadcast"),
        (1.0, BRICKS.T, "guess"),
    ],
)
def test_bad_input_is_named(noise, guess, message):
    with pytest.raises(ValueError, match=message):
        js.denoisers.nonlocal_bayes(BRICKS, noise, guess)
