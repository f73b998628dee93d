import jax
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, samplers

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
def test_a_minority_of_frozen_pixels_is_found_and_tabulating_frees_them(key):
    seen = np.arange(400) % 4 > 0
    operator = operators.Function(lambda x: x * seen, 400)
    model = js.Model(likelihoods.Gaussian(Y * seen, operator, 1e-3), priors.Quadratic(1.0))
    with pytest.warns(js.SamplingWarning, match="not forgotten"):
        js.sample(key, model, condition=False)
    posterior = js.sample(key, model)
    assert np.mean(posterior.std[~seen]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("kind", [likelihoods.Laplace, likelihoods.StudentT])
def test_heavy_tails_do_not_slow_the_check_in_low_noise(kind, key):
    @jax.jit
    def time(scale, sampler):
        model = js.Model(kind(Y, None, scale), priors.Quadratic(1e-3))
        return samplers.forgetting_time(key, model, sampler, sampler.init(model), steps=5000)

    # The posterior has one shape at both scales, and the kicks differ by a factor of 2 at most.
    assert 0.5 < time(1e-3, samplers.myula()) / time(0.3, samplers.myula()) < 2
    assert time(1e-3, samplers.myula()) < 5000 < time(1e-3, samplers.myula(factor=1e-3))


def test_the_check_takes_a_model_whose_noise_is_sampled_too(key):
    model, sampler = js.Model(likelihoods.Gaussian(Y), priors.Quadratic(1.0)), samplers.gibbs()
    assert samplers.forgetting_time(key, model, sampler, sampler.init(model), steps=200) < 200
