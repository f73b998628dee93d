import jax
import numpy as np
import optax
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from tests.truth import hook, likeness

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
KEY = jax.random.key(0)


def steps(rng, count=3000):
    return np.cumsum(rng.standard_normal(count) * (rng.random(count) < 0.03))


def test_a_signals_blur_is_found_in_any_units_and_under_vmap(rng):
    blur = np.r_[np.zeros(2), np.linspace(1, 0.2, 9)] / 5.4
    ys = np.array([ndimage.convolve(steps(rng), k) for k in (blur, blur[::-1])])
    ys += 0.02 * rng.standard_normal(ys.shape)
    fits = jax.vmap(lambda y: js.blind.coarse_to_fine(KEY, y, 25))(ys * [[1e-15], [1e15]])
    for found, true in zip(fits.kernel, (blur, blur[::-1]), strict=True):
        assert found.min() >= 0 and found.sum() == pytest.approx(1, abs=1e-5)
        assert likeness(found, true) > 0.99 > likeness(found, true[::-1]) + 0.05
    assert np.all(fits.change < 0.01)


def test_the_evidence_ranks_the_true_kernel_above_its_reverse_and_above_no_blur(rng):
    y = ndimage.convolve(skimage.data.camera()[60:188, 170:298].astype(float), hook())
    y += rng.standard_normal(y.shape)
    rivals = hook(), hook()[::-1, ::-1], np.pad([[1.0]], 7)
    fits = [js.blind.refine(y, each, is_free=False) for each in rivals]
    assert fits[0].evidence > max(fits[1].evidence, fits[2].evidence) + 0.05
    np.testing.assert_allclose(fits[0].kernel, hook(), atol=1e-6)


def test_a_stacks_psf_is_refined_from_one_that_is_too_narrow(rng):
    scene = np.kron(rng.random((3, 6, 6)) < 0.4, np.ones((8, 8, 8))).astype(float)
    point = np.pad(np.ones((1, 1, 1)), 5)
    true, start = (ndimage.gaussian_filter(point, w) for w in ((2, 1.5, 1.5), (1.3, 1, 1)))
    y = ndimage.convolve(scene, true) + 0.01 * rng.standard_normal(scene.shape)
    found = js.blind.refine(y, start, prior=js.blind.KernelPrior(near=start)).kernel
    assert np.linalg.norm(found - true) < 0.5 * np.linalg.norm(start - true)


def test_the_prior_of_a_kernel_clears_the_stray_light_that_estimate_leaves(rng):
    true = np.pad([0.5, 0.3, 0.2], 6)
    y = ndimage.convolve(steps(rng, 1000), true, mode="wrap") + 0.05 * rng.standard_normal(1000)
    kernel = js.Unknown(0.7 * true + 0.3 / 15, scale="simplex")
    likelihood = js.likelihoods.Gaussian(y, js.operators.Convolution(kernel, y.shape), 0.05)
    model = js.Model(likelihood, js.priors.TotalVariation(10.0))
    options = {"optimizer": optax.adam(0.05), "max_steps": 300}
    plain, sparse = (
        js.estimate(KEY, model, penalties=penalties, **options).params["kernel"][true == 0].sum()
        for penalties in (None, {"kernel": js.blind.KernelPrior()})
    )
    assert sparse < 0.5 * plain
