import blackjax
import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, samplers, testing
from tests.truth import PSF, circulant, maximiser, moments

pytestmark = pytest.mark.heavy

# With the share of a variance by which each may be off: about factor/2 for Euler's step.
SAMPLERS = {
    "preconditioned": (samplers.preconditioned(), 0),
    "myula": (samplers.myula(factor=0.1), 0.06),
    "latent_myula": (samplers.latent_myula(), 1.0),
    "skrock": (samplers.skrock(2, fraction=0.05), 0.06),
    "proximal_mala": (samplers.proximal_mala(), 0),
    "random_walk": (samplers.random_walk(), 0),
    "exact_gaussian": (samplers.exact_gaussian(), 0),
    "auxiliary": (samplers.auxiliary("operator", "operator"), 0),
    "perturbation_optimisation": (samplers.perturbation_optimisation(), 0),
    "gibbs": (samplers.gibbs(), 0),
    "from_blackjax": (samplers.from_blackjax(blackjax.mala), 0),
    "blackjax as given": (
        samplers.from_blackjax(blackjax.hmc, step_size=0.3, num_integration_steps=3),
        0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_each_sampler_passes_the_check(name):
    sampler, bias = SAMPLERS[name]
    testing.check_sampler(sampler, bias=bias)


def test_no_sampler_is_left_out():
    # These need a model of their own kind, and have their own tests against closed forms.
    special = {"spike_gibbs", "split_gibbs", "vectorwise"}
    special |= {"skrock_settings", "forgetting_time", "prepared"}
    assert {name for name in samplers.__all__ if name.islower()} - special <= set(SAMPLERS)


@pytest.mark.parametrize("name", ["mala", "nuts"])
@pytest.mark.slow
def test_blackjax_finds_the_exact_maximiser(name, key, rng):
    y = ndimage.convolve(rng.normal(0, 5, (32, 32)), PSF, mode="wrap") + rng.normal(
        0, 0.5, (32, 32)
    )
    power, gain = np.abs(np.fft.fft2(y, norm="ortho")) ** 2, np.abs(np.fft.fft2(PSF, y.shape)) ** 2
    (exact,) = maximiser(
        lambda t: np.sum(np.log(0.25 + gain / t) + power / (0.25 + gain / t)), [0.1]
    )
    model = js.Model(
        likelihoods.Gaussian(y, operators.Convolution(PSF, y.shape), 0.5), priors.Quadratic()
    )
    fit = js.estimate(
        key,
        model,
        sampler=samplers.from_blackjax(getattr(blackjax, name)),
        stop=js.estimation.Settled(0.005),
    )
    assert fit.converged
    assert fit.params["theta"] == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_blackjax_samples_a_prior_with_corners_once_it_is_smoothed(key):
    model = js.Model(likelihoods.Gaussian([0.0, 1.0], sigma=0.7), priors.TotalVariation(2.0))

    def energy(x):
        jump = 2 * np.abs(x[1] - x[0])
        return (x[0] ** 2 + (x[1] - 1) ** 2) / 0.98 + np.where(jump < 1, jump**2 / 2, jump - 0.5)

    sampler = samplers.from_blackjax(blackjax.mala, samplers.Huber(1.0))
    posterior = js.sample(key, model, sampler, steps=5000, chains=40)
    exact = moments(energy, np.linspace(-4, 5, 901))
    np.testing.assert_allclose([posterior.mean, posterior.std], exact, atol=0.008)
    assert posterior.traces["acceptance"].mean() == pytest.approx(0.7, abs=0.04)


class Plain(samplers.Sampler):
    """With ordinary Python values as fields."""

    repeats: int
    length: float
    noise: object

    def step(self, key, model, state):
        x = state.position
        for each in jax.random.split(key, self.repeats):
            x += self.length * jax.grad(model.log_density)(x)
            x += (2 * self.length) ** 0.5 * self.noise(each, x.shape)
        return samplers.State(x)


def test_a_sampler_needs_only_a_step():
    testing.check_sampler(Plain(3, 0.02, jax.random.normal), bias=0.06)


@pytest.mark.slow
def test_a_sampler_in_pixels_serves_the_split_model(key):
    kernel, y = np.array([0.2, 0.5, 0.3]), np.array([1.0, 3, -2, 0, 4, 1])
    data, blur = (
        likelihoods.Gaussian(y, operators.Convolution(kernel, 6), 0.5),
        circulant(kernel, (6,)),
    )
    model = js.Model(likelihoods.Split(data, 0.8), priors.Quadratic(1.0))
    posterior = js.sample(key, model, Plain(5, 0.05, jax.random.normal), steps=4000, chains=16)
    exact = np.linalg.solve(blur.T @ blur / 0.25 + np.eye(6) / 1.8, blur.T @ y / 0.25)
    np.testing.assert_allclose(posterior.mean, exact, atol=0.04)


@pytest.mark.slow
def test_the_split_model_takes_a_tall_matrix(key, rng):
    matrix, y = rng.normal(size=(12, 4)), rng.normal(size=12)
    data = likelihoods.Gaussian(y, operators.Matrix(matrix), 1.0)
    model = js.Model(likelihoods.Split(data, 0.2), priors.Quadratic(1.0))
    posterior = js.sample(key, model, samplers.split_gibbs(factor=0.025), steps=24_000, chains=128)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(4) / 1.2)
    np.testing.assert_allclose(posterior.mean, covariance @ matrix.T @ y, atol=0.01)
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(covariance)), rtol=0.02)


def test_mistakes_are_named(key):
    with pytest.raises(TypeError, match="num_integration_steps"):
        samplers.from_blackjax(blackjax.hmc)
    with pytest.raises(TypeError, match="the algorithm itself"):
        samplers.from_blackjax(blackjax.mala(abs, 0.1))
    model = js.Model(likelihoods.Gaussian(np.ones(4), sigma=1.0), priors.Denoiser(jax.nn.relu, 1.0))
    with pytest.raises(ValueError, match="unadjusted"):
        js.sample(key, model, samplers.from_blackjax(blackjax.nuts))
    with pytest.raises(TypeError, match="myula itself; call it"):
        js.sample(key, model, samplers.myula)
    with pytest.raises(TypeError, match="basis must be"):
        samplers.State(np.ones(3), np.ones(3))
