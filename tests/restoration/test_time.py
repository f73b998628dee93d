import jax
import numpy as np
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from jaxsapg.restoration._methods._time import SpaceAndTime
from tests.truth import mse_db

slow = pytest.mark.slow
pytestmark = pytest.mark.heavy
PICTURE = skimage.data.camera()[::2, ::2].astype(float)


def frames(speed):
    return np.stack([PICTURE[40:88, 70 + speed * t : 118 + speed * t] for t in range(6)])


def noisy(x, sigma):
    return x + sigma * np.random.default_rng(0).standard_normal(x.shape)


@slow
def test_still_frames_are_as_good_as_their_mean_and_fast_ones_as_each_alone():
    x = frames(0)
    out = js.restore(y := noisy(x, 25), time_axis=0)
    assert out.parameters["theta_time"] > 10 * out.theta
    assert mse_db(out.image, x) < mse_db(js.restore(y.mean(0)).image, x[0]) + 0.2
    assert mse_db(out.to_image(js.solve_map(out.model).value), out.image) < 0
    assert "restored together" in js.report.render(out, "still")

    x = frames(20)
    out = js.restore(y := noisy(x, 25), time_axis=0)
    assert out.parameters["theta_time"] < 0.2 * out.theta
    assert mse_db(out.image, x) < mse_db(np.stack([js.restore(f).image for f in y]), x) + 0.1


@slow
def test_the_psf_is_that_of_one_frame_wherever_time_lies_and_a_plan_agrees(key):
    x, psf = np.moveaxis(frames(0), 0, -1), js.psf.gaussian(1.0)
    y = noisy(ndimage.convolve(x, psf[..., None]), 8)
    out = js.restore(y, psf=psf, time_axis=-1, spacing=(1, 1))
    assert mse_db(out.image, x) < mse_db(js.restore(y[..., 0], psf=psf).image, x[..., 0]) - 1.5
    traced = jax.jit(js.restoration.plan(y, psf=psf, time_axis=-1).run)(key, y)
    assert mse_db(traced.image, x) == pytest.approx(mse_db(out.image, x), abs=0.1)


def test_the_terms_keep_their_values_and_share_one_basis(rng):
    x, variation = rng.normal(size=(4, 5, 6)), js.priors.TotalVariation
    both = variation(2.0, axes=(1, 2)) + variation(3.0, axes=[0])
    joint = SpaceAndTime(both, js.operators.Fourier(x.shape))
    assert joint.energy(x) == pytest.approx(both.energy(x))
    for own, other in zip(joint.terms(x.shape), both.terms(x.shape), strict=True):
        assert own.operator.gram().basis.axes == (0, 1, 2)
        np.testing.assert_allclose(*(t.operator.gram().times(x) for t in (own, other)), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_axis": 3}, "ax"),
        ({"channel_axis": 0}, "differ from channel_axis"),
        ({"psf": "gaussian"}, "must be known"),
        ({"psf": "blind"}, "must be known"),
        ({"tile": 8}, "a time-lapse takes none"),
        ({"spacing": (1, 1, 1)}, "2 spatial axes"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        js.restore(frames(1), **{"time_axis": 0} | options)
