import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxsapg as js
from jaxsapg.priors import TotalVariation, VaryingTotalVariation


def test_the_map_is_linear_in_the_logarithm_between_knots(rng):
    knots = rng.uniform(1, 5, (3, 2))
    prior = VaryingTotalVariation(knots, cell=4, channel_axis=1)
    expected = np.exp(ndimage.zoom(np.log(knots), (3, 2.5), order=1))
    np.testing.assert_allclose(prior.weights((9, 2, 5))[:, 0], expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"have \(4, 2\) knots"):
        prior.weights((12, 2, 5))


@pytest.mark.parametrize("is_complex", [False, True])
def test_an_even_map_is_total_variation(is_complex, rng):
    x = rng.normal(size=(2, 9, 7) if is_complex else (9, 7))
    even, plain = VaryingTotalVariation(2.5, cell=4), TotalVariation(2.5)
    if is_complex:
        even, plain = even.on_parts(), plain.on_parts()
    assert even.energy(x) == pytest.approx(float(plain.energy(x)), rel=1e-5)
    assert even.log_normaliser(x.shape) == pytest.approx(float(plain.log_normaliser(x.shape)))


def test_on_a_line_log_z_is_that_of_independent_steps_and_of_the_map():
    prior = VaryingTotalVariation([1.0, 9.0], cell=400, variation=0.5)
    steps = jnp.log(prior.weights((401,))[:-1])
    expected = -steps.sum() + np.log(9) ** 2 / (2 * 0.5**2)
    # The last pixel has no step, and counts for its share.
    assert prior.log_normaliser((401,)) == pytest.approx(float(expected), abs=np.log(9))


@pytest.mark.slow
def test_the_map_behind_a_random_walk_is_found(key, rng):
    theta = np.geomspace(1, 10, 4001)
    walk = np.cumsum(rng.laplace(0, 1 / theta))
    data = js.likelihoods.Gaussian(walk + rng.normal(0, 0.02, len(walk)), sigma=0.02)
    model = js.Model(data, VaryingTotalVariation(cell=2000, variation=2.0))
    fit = js.estimate(key, model, js.estimation.unsmoothed(), stop=js.estimation.Settled(0.01))
    assert fit.converged
    np.testing.assert_allclose(fit.params["theta"], theta[::2000], rtol=0.13)  # 3 × √(3.5 / 2000)
