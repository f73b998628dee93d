"""Outside `jit`, lengths, tolerances, seeds and parameters are data."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxsapg as js

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")]
Y = ndimage.uniform_filter(np.kron(np.eye(4), np.ones((16, 16))), 3, mode="wrap")
Y += np.random.default_rng(0).normal(0, 0.02, Y.shape)


def model(sigma, theta=None):
    data = js.likelihoods.Gaussian(Y, js.operators.Convolution(js.psf.box(3), Y.shape), sigma)
    return js.Model(data, js.priors.TotalVariation(theta))


# Each setting follows n.
CALLS = {
    "estimate": lambda n: js.estimate(
        jax.random.key(n), model(0.02 * n), max_steps=50 * n, stop=js.estimation.Settled(0.01 * n)
    ),
    "sample": lambda n: js.sample(
        jax.random.key(n), model(0.02 * n, 5 * n), steps=60 * n, burn_in=7 * n, thin=1 + n
    ),
    "solve_map": lambda n: js.solve_map(
        model(0.02 * n, 5 * n), tolerance=0.01 * n, max_steps=30 * n
    ),
    "restore": lambda n: js.restore(
        Y, psf="box:3", boundary="periodic", sigma=0.019 + 0.001 * n, theta=5 * n, seed=n
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_settings_compile_nothing(name, compilations):
    CALLS[name](1)
    assert compilations
    compilations.clear()
    CALLS[name](2)
    assert not compilations
