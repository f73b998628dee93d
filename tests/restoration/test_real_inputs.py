"""PSFs that are not quite right, and pixels that are not data."""

import dataclasses
import warnings

import numpy as np
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from jaxsapg._core.clipping import clipping
from jaxsapg._core.observed import observe
from jaxsapg.restoration._inspect import _no_data
from jaxsapg.restoration._judge._psf import psf_misfit
from tests.truth import PSF, mse_db, photograph

Y, TRUTH = photograph()
SCENE = skimage.data.astronaut()[20:220, 120:320, 1].astype(float)
HOOK = np.zeros((9, 9))
HOOK[[2, 2, 3, 4, 5, 6, 7, 7], [1, 2, 3, 4, 4, 5, 6, 7]] = np.array([7, 6, 4, 3, 2, 2, 1, 1]) / 26


def observed(y, mask=None):
    return observe(y, mask, None, None, None, False)


def verdict(true, given, rng):
    y = ndimage.convolve(SCENE, true)[10:-10, 10:-10] + rng.standard_normal((180, 180))
    found = psf_misfit(dataclasses.replace(observed(y), psf=given))
    return found and found.message


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        (HOOK[::-1, ::-1], "turned by 180°"),
        (HOOK[::-1], "flipped upside down"),
        (HOOK[:, ::-1], "flipped left to right"),
        (HOOK.T, "transposed"),
        (np.rot90(HOOK), "turned by 90° clockwise"),
    ],
)
def test_a_mirrored_psf_is_named(given, cure, rng):
    assert f"the PSF {cure}." in verdict(HOOK, given, rng)


@pytest.mark.parametrize("family", [js.psf.gaussian, js.psf.disk])
def test_only_a_psf_that_is_too_wide_is_called_so(family, rng):
    assert "too wide: one of 0.7 times" in verdict(family(2.1), family(3), rng)
    assert verdict(family(2.1), family(2.1), rng) is None
    assert verdict(family(2.1), family(1.5), rng) is None
    assert verdict(HOOK, HOOK, rng) is None


@pytest.mark.slow
def test_one_pixel_at_full_scale_does_not_hide_a_psf_that_is_too_wide(rng):
    y = ndimage.gaussian_filter(SCENE, 2.1)[10:-10, 10:-10] + rng.standard_normal((180, 180))
    with pytest.warns(js.RestorationWarning):
        out = js.restore(np.round(255 * y.clip(0) / y.max()), psf="gaussian:3")
    assert out.noise.upper == 255 and "psf_too_wide" in [each.code for each in out.findings]


def test_a_measured_bead_is_cleaned_unless_it_is_trusted(rng):
    bead = rng.poisson(200 + 1e5 * np.pad(PSF, ((4, 10), (8, 6))))
    with pytest.warns(js.RestorationWarning, match="cleaned: a background of (199|20[01]) "):
        out = js.restore(Y, psf=bead, theta=0.1)
    assert out.psf.max() == pytest.approx(PSF.max(), rel=0.1)
    with pytest.warns(js.RestorationWarning, match="constant"):
        np.testing.assert_allclose(
            js.restore(0 * Y, psf=bead, trust_psf=True).psf * bead.sum(), bead
        )


@pytest.mark.parametrize("value", [0, -9999])
def test_a_filled_border_is_left_out_and_left_alone(value):
    real = np.add(*np.indices(Y.shape)) > 30
    with pytest.warns(js.RestorationWarning, match=f"496 pixels hold {value}, .* border"):
        out = js.restore(np.where(real, Y + 40, value), psf=PSF)
    np.testing.assert_allclose(out.image[real], js.restore(Y + 40, psf=PSF, mask=real).image[real])
    assert np.all(out.image[~real] == value)


def test_what_is_and_is_not_a_filler(rng):
    def found(y):
        where = _no_data.filler(observed(y), expects_outliers=False)
        return 0 if where is None else where.sum()

    lone, sky = Y.copy(), rng.standard_normal(Y.shape)
    lone[9, 9], sky[:, :7] = -9999, 0
    assert (found(lone), found(sky)) == (1, 64 * 7)
    fading = ndimage.gaussian_filter(np.pad(TRUTH, 20), 1.5)
    clipped = (fading + rng.normal(-3, 2, fading.shape)).clip(0).round()
    for y in (Y, fading, clipped, rng.poisson(fading), rng.poisson(fading / 200), 255.0 * (Y > 99)):
        assert found(y) == 0


def test_a_few_saturated_pixels_are_bounds_and_are_named(rng):
    scene = ndimage.gaussian_filter(TRUTH, 2) / 2 + 20
    scene[30, 30] += 5000
    y = (ndimage.convolve(scene, PSF) + rng.standard_normal(scene.shape)).round()
    assert clipping(observed(y), even_rare=True) == (None, None)
    assert clipping(observed(np.where(y == y.max(), 1023, y)), even_rare=True) == (None, 1023)
    with pytest.warns(js.RestorationWarning, match="If they are saturated"):
        out = js.restore(y.clip(0, 200), psf=PSF, sigma=1, theta=0.1)
    assert out.noise.upper == 200
    far = ndimage.distance_transform_edt(y < 200) > 4
    masked = js.restore(y, psf=PSF, sigma=1, theta=0.1, mask=y < 200)
    assert mse_db(out.image[far], scene[far]) < mse_db(masked.image[far], scene[far]) + 0.5


def test_an_inverted_mask_is_told_from_a_sparse_one(rng):
    def is_inverted(y, mask):
        return _no_data.looks_inverted(y, observed(y, mask))

    few, some = rng.random((2, *Y.shape)) < [[[0.02]], [[0.2]]]
    assert is_inverted(Y, few) and is_inverted(np.where(some, 999 + Y, Y), some)
    assert not any(is_inverted(*each) for each in ((Y, some), (Y * few, few), (Y, ~few)))
    with pytest.warns(js.RestorationWarning) as said:
        js.restore(Y * ~few, mask=few)
    assert "inverted" in str(said[0].message)


def test_a_bayer_mosaic_is_told_from_a_picture(rng):
    colours = skimage.data.astronaut()[:128, 150:278].astype(float)
    filters = np.tile([[0, 1], [1, 2]], (64, 64))[..., None]
    mosaic = np.take_along_axis(colours * [0.55, 1, 0.7], filters, -1)[..., 0]
    assert _no_data.looks_like_mosaic(observed(mosaic))
    assert _no_data.looks_like_mosaic(observed(Y * np.tile([[0.8, 1], [1, 1.2]], (32, 36))))
    for y in (
        colours[..., 0],
        Y * np.tile([[0.8], [1]], (32, 1)),
        np.kron(Y, np.ones((2, 2))),
        rng.standard_normal((32, 32)),
    ):
        assert not _no_data.looks_like_mosaic(observed(y))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 6), (7, 7), (12,)])
def test_a_tiny_image_finds_its_noise_or_warns(shape, rng):
    with warnings.catch_warnings(action="ignore", category=js.RestorationWarning):
        out = js.restore(5 * np.indices(shape).sum(0) + rng.normal(0, 4, shape))
    assert out.warnings or 4 / 3 < out.sigma < 4 * 3
