import numpy as np
import pytest
import skimage
from scipy import ndimage, stats

import jaxsapg as js
from tests.truth import PSF, filtered_noise, mse_db, photograph

Y, TRUTH = photograph()
BRICKS = skimage.data.brick()[:64, :72].astype(float)


def gain_on_tv(y, truth, prior, **options):
    out = js.restore(y, prior=prior, **options)
    assert out.converged
    return mse_db(js.restore(y, **options).image, truth) - mse_db(out.image, truth), out


def covered(out, truth):
    return np.mean(np.abs(out.image - truth) < stats.norm.ppf(0.95) * out.std)


def test_theta_belongs_to_one_prior():
    with pytest.raises(ValueError, match="name that prior"):
        js.restore(Y, prior="auto", theta=0.1)


@pytest.mark.slow
class TestLearned:
    def test_it_denoises_texture_better_than_total_variation_in_any_units(self, rng):
        y = BRICKS + 10 * rng.standard_normal(BRICKS.shape)
        gain, _ = gain_on_tv(y, BRICKS, "learned")
        out = js.restore(y, prior="learned", uncertainty=True)
        assert gain > 2 and out.theta == 1 and not out.trace
        assert 0.85 < covered(out, BRICKS) < 0.97
        scaled = js.restore(1e-9 * y + 1e-6, prior="learned").image * 1e9 - 1e3
        assert mse_db(scaled, BRICKS) == pytest.approx(mse_db(out.image, BRICKS), abs=0.1)
        assert np.std(js.restore(y, prior="learned", theta=9).image) < np.std(out.image)

    @pytest.mark.parametrize("damage", ["photons", "correlation", "gaps", "outliers"])
    def test_it_serves_other_damage(self, damage, rng):
        white, chosen = rng.standard_normal(BRICKS.shape), rng.random(BRICKS.shape)
        y, options = {
            "photons": (rng.poisson(BRICKS) * 1.0, {"noise": "poisson"}),
            "correlation": (BRICKS + 8 * filtered_noise(rng, BRICKS.shape), {}),
            "gaps": (BRICKS + 3 * white, {"mask": chosen < 0.6}),
            "outliers": (BRICKS + 5 * white + 100 * (chosen < 0.03), {"noise": "impulsive"}),
        }[damage]
        assert gain_on_tv(y, BRICKS, "learned", **options)[0] > 1

    def test_huge_outliers_are_found_and_keep_their_units(self, rng):
        hot = rng.random(BRICKS.shape) < 0.03
        y = BRICKS + 5 * rng.standard_normal(BRICKS.shape) + 3000 * hot
        out = js.restore(y, prior="learned", noise="impulsive")
        assert out.outliers[hot].min() > 0.5 > np.quantile(out.outliers[~hot], 0.999)
        assert out.residual[hot].mean() == pytest.approx(3000, abs=5)

    @pytest.mark.parametrize(
        ("shape", "channel_axis"), [((1500,), None), ((5, 40, 40), 0), ((14, 16, 18), None)]
    )
    def test_it_finds_waves_in_signals_channels_and_volumes(self, shape, channel_axis, rng):
        truth = np.sin(np.tensordot([0.7, 0.5, 0.9][: len(shape)], np.indices(shape), 1))
        y = truth + 0.5 * rng.standard_normal(shape)
        out = js.restore(y, sigma=0.5, prior="learned", channel_axis=channel_axis)
        assert mse_db(out.image, truth) < mse_db(y, truth) - 9

    def test_a_mixture_from_other_pictures_deblurs(self, key):
        others = [skimage.data.astronaut()[::2, ::2, 1], skimage.data.coins()]
        mixture = js.priors.PatchMixture.fit(key, others)
        assert gain_on_tv(Y, TRUTH, mixture, psf=PSF)[0] > 0


@pytest.mark.slow
def test_auto_deblurs_a_photograph_with_the_learned_prior_and_says_so():
    gain, out = gain_on_tv(Y, TRUTH, "auto", psf=PSF)
    assert gain > 0.3 and sum(out.priors.values()) == pytest.approx(1)
    assert "% learned" in repr(out)


@pytest.mark.slow
def test_the_smooth_prior_suits_a_smooth_scene(rng):
    scene = 400 * ndimage.gaussian_filter(rng.standard_normal(Y.shape), 4)
    assert gain_on_tv(scene + 5 * rng.standard_normal(Y.shape), scene, "smooth")[0] > 2


@pytest.mark.slow
@pytest.mark.heavy
def test_stars_between_pixels_keep_their_flux_and_get_no_rings(rng):
    rows, columns = np.indices(Y.shape)
    sky, stars = 100 + rows / 8, [(15.5, 20.3, 800), (44.2, 17.5, 90), (30.7, 52.5, 50)]
    distances = [np.hypot(rows - row, columns - column) for row, column, _ in stars]
    light = [peak * np.exp(-(r**2) / 4.5) for r, (*_, peak) in zip(distances, stars, strict=True)]
    y = sky + sum(light) + rng.standard_normal(Y.shape)
    out = js.restore(y, psf="gaussian:1.5", prior="points", uncertainty=True)
    assert out.converged and (out.image - sky).min() > -1
    for distance, own in zip(distances, light, strict=True):
        # The standard error of a weighted fit, and that of a background with 25 coefficients.
        fit = np.sum((own / own.sum()) ** 2 / (1 + (0.005 * own) ** 2)) ** -0.5
        error = np.hypot(fit, np.sum(distance < 6) * np.sqrt(25 / y.size))
        assert np.sum((out.image - sky)[distance < 6]) == pytest.approx(own.sum(), abs=4 * error)
        assert out.std[distance < 1].min() > 10 * np.median(out.std)
    assert next(iter(js.restore(y, psf="gaussian:1.5", prior="auto").priors)) == "points"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.RestorationWarning")
@pytest.mark.parametrize("lobe", [0, -0.08])
def test_points_take_any_psf_and_have_honest_error_bars_on_a_photograph(lobe, rng):
    row = np.array([lobe, 0.05, 0.25, 0.4, 0.25, 0.05, lobe])
    psf = np.outer(row, row) / row.sum() ** 2
    y = ndimage.convolve(TRUTH, psf) + 0.01 * np.ptp(TRUTH) * rng.standard_normal(Y.shape)
    out = js.restore(y, psf=psf, prior="points", uncertainty=True)
    assert 0.5 < np.sqrt(np.mean(out.std**2) / np.mean((out.image - TRUTH) ** 2)) < 2
