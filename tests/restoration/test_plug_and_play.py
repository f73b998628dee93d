"""A denoiser as the prior of `restore`."""

import jax
import numpy as np
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from jaxsapg.restoration import PlugAndPlay
from tests.truth import PSF, mse_db, photograph

Y, TRUTH = photograph()


def shrink(x, sigma):
    """The posterior mean under independent values of mean 100 and variance 50²."""
    return 100 + (x - 100) * 50**2 / (50**2 + sigma**2)


def chambolle(x, sigma):
    return skimage.restoration.denoise_tv_chambolle(x, weight=sigma)


def test_plain_denoising_finds_the_level_of_least_error(rng):
    truth = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 2)
    truth = 100 + 50 * (truth - truth.mean()) / truth.std()
    y = truth + rng.normal(0, 20, truth.shape)
    out = js.restore(y, prior=lambda x, sigma: shrink(x, sigma / 2), sigma=20)
    assert out.parameters["denoiser_sigma"] == pytest.approx(40, rel=0.1)
    np.testing.assert_allclose(
        out.image, shrink(y, out.parameters["denoiser_sigma"] / 2), atol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": lambda x, sigma: x[1:]}, "gave shape"),
        ({"prior": lambda x, sigma: np.asarray(x) * np.nan}, "denoiser's result has"),
        ({"prior": shrink, "theta": 2}, "has no strength"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        js.restore(Y, sigma=5, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.RestorationWarning")
def test_the_fixed_point_is_the_mode_under_the_prior_to_the_power_of_the_strength():
    options = {"psf": PSF, "boundary": "periodic", "sigma": 5}
    out = js.restore(Y, prior=PlugAndPlay(shrink, sigma=30.0, steps=40), theta=3, **options)
    impulse = np.zeros(Y.shape)
    impulse[0, 0] = 1
    blur = np.fft.fft2(ndimage.convolve(impulse, PSF / np.sum(PSF), mode="wrap"))
    gains = blur.conj() / (abs(blur) ** 2 + 3 * 5**2 / 50**2)
    np.testing.assert_allclose(
        out.image, 100 + np.fft.ifft2(gains * np.fft.fft2(Y - 100)).real, atol=0.05
    )


@pytest.mark.slow
def test_a_python_denoiser_is_set_as_well_as_total_variation_and_runs_under_jit(key):
    out, tv = js.restore(Y, psf=PSF, prior=chambolle), js.restore(Y, psf=PSF)
    assert mse_db(out.image, TRUTH) < mse_db(tv.image, TRUTH) + 0.3
    assert "a denoiser that was given" in js.report.render(out, "picture")
    traced = jax.jit(js.restoration.plan(Y, psf=PSF, prior=chambolle).run)(key, Y)
    assert mse_db(traced.image, TRUTH) == pytest.approx(mse_db(out.image, TRUTH), abs=0.05)

    with pytest.warns(js.RestorationWarning):
        poor = js.restore(Y, psf=PSF, prior=lambda x, sigma: np.clip(x, 0, 1), sigma=out.sigma)
    assert "poor_denoiser" in {each.code for each in poor.findings}
