import jax
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, samplers
from tests.truth import dense

Y = np.random.default_rng(0).normal(0, 2, 400)
MODEL = js.Model(likelihoods.Gaussian(Y, sigma=1.0), priors.Quadratic(1.0))


def test_the_time_is_that_of_an_autoregression_within_the_budget_and_beyond(key):
    sampler = samplers.myula(factor=0.01)
    time = jax.jit(
        lambda n: samplers.forgetting_time(key, MODEL, sampler, sampler.init(MODEL), steps=n)
    )
    exact = np.log(0.01) / np.log(0.99**2)
    np.testing.assert_allclose([time(1000), time(40)], exact, atol=2.5)


@pytest.mark.slow
def test_chains_that_never_meet_can_still_forget(key):
    model = js.Model(likelihoods.Gaussian(Y[:20], sigma=1.0), priors.Quadratic(1.0))
    sampler = samplers.random_walk()
    time = jax.jit(
        lambda n: samplers.forgetting_time(key, model, sampler, sampler.init(model), steps=n)
    )
    assert time(4000) <= 4000 and time(8) > 8


@pytest.mark.parametrize("options", [{"chains": 8}, {"steps": 30_000}], ids=["many", "long"])
def test_a_frozen_chain_warns_however_many_draws_it_has(options, key):
    with pytest.warns(js.SamplingWarning, match="too short"):
        posterior = js.sample(key, MODEL, samplers.myula(factor=1e-7), **options)
    assert np.median(posterior.ess) < 20


@pytest.mark.slow
def test_directions_that_hide_behind_lively_pixels_are_found(key, rng):
    blur = operators.Convolution(js.psf.gaussian(1.5), (16, 16))
    operator = operators.Mask(rng.random((16, 16)) < 0.5) @ blur
    y, matrix = operator(rng.normal(size=(16, 16))), dense(operator, (16, 16))

    def model(operator):
        return js.Model(likelihoods.Gaussian(y, operator, 1e-4), priors.Quadratic(1.0))

    with pytest.warns(js.SamplingWarning, match="not forgotten"):
        js.sample(key, model(operator))
    exact = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix * 1e8 + np.eye(256))))
    posterior = js.sample(key, model(operators.Tabulated(operator)))
    assert np.mean(posterior.std.ravel() / exact) == pytest.approx(1, abs=0.01)
