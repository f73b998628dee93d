"""A fit that says "converged" is right, and a wrong one says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsapg as js
from jaxsapg import estimation, likelihoods, operators, priors, samplers
from tests.truth import dense, maximiser


def every_other(x):
    return x[::2]


def even_entries(x):
    return x * (jnp.arange(x.size) % 2 == 0)


def ridge(operator, sigma, rng):
    """A model with θ = 4, and its exact maximiser."""
    matrix = dense(operator, operator.shape)
    y = matrix @ rng.normal(0, 0.5, matrix.shape[1]) + rng.normal(0, sigma, len(matrix))
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)

    def loss(theta):
        variances = singular**2 / theta + sigma**2
        return np.sum(np.log(variances) + (left.T @ y) ** 2 / variances)

    likelihood = likelihoods.Gaussian(y.reshape(operator.output_shape), operator, sigma)
    return js.Model(likelihood, priors.Quadratic()), maximiser(loss, [4.0])[0]


def test_a_frozen_null_space_is_reported_although_theta_is_steady(key, rng):
    model, exact = ridge(operators.Function(every_other, 1000), 1e-4, rng)
    fit = js.estimate(key, model, max_steps=2000, condition=False)
    assert fit.status == js.Status.unmixed and fit.steps < 2000
    assert fit.params["theta"] == pytest.approx(2 * exact, rel=0.01)


@pytest.mark.slow
def test_a_frozen_chain_on_the_prior_is_reported(key, rng):
    y = rng.normal(0, 1, 500)
    model = js.Model(likelihoods.Gaussian(y, sigma=1e-3), priors.Quadratic(js.Unknown(9.0)))
    frozen = estimation.PriorChain(samplers.myula(step_size=1e-14))
    fit = js.estimate(key, model, normaliser=frozen, stop=estimation.Settled(0.05), max_steps=500)
    assert fit.status == js.Status.unmixed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["masked blur", "wide matrix"])
def test_small_operators_give_the_maximiser_in_very_low_noise(kind, key, rng):
    blur = operators.Convolution(js.psf.gaussian(0.8), (16, 16))
    operator = {
        "masked blur": operators.Mask(rng.random((16, 16)) < 0.6) @ blur,
        "wide matrix": operators.Matrix(rng.normal(size=(100, 300)) / 17),
    }[kind]
    model, exact = ridge(operator, 3e-5, rng)
    fit = js.estimate(key, model)
    assert fit.converged and fit.params["theta"] == pytest.approx(exact, rel=0.015)
    assert type(fit.model.likelihood.operator) is type(model.likelihood.operator)


@pytest.mark.slow
def test_a_sampler_whose_step_moves_theta_is_reported(key, rng):
    noisy, exact = ridge(operators.Identity(1000), 0.4, rng)
    fit = js.estimate(key, noisy, sampler=samplers.myula())
    assert fit.status == js.Status.biased and fit.params["theta"] < 0.9 * exact
    clean, exact = ridge(operators.Identity(1000), 0.02, rng)
    fit = js.estimate(key, clean, sampler=samplers.myula())
    assert fit.converged and fit.params["theta"] == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.4, 0.01])
@pytest.mark.heavy
def test_a_soft_wall_leaves_theta_unbiased(sigma, key, rng):
    seen = rng.random(4000) < 0.6
    y = rng.exponential(1, 4000) + rng.normal(0, sigma, 4000)

    def loss(theta):
        each = special.log_ndtr(y / sigma - theta * sigma) - theta * y + (theta * sigma) ** 2 / 2
        return -np.sum((np.log(theta) + each)[seen])

    likelihood = likelihoods.Gaussian(y, operators.Mask(seen), sigma)
    model = js.Model(likelihood, priors.L1() + priors.NonNegative())
    fit = js.estimate(key, model, stop=estimation.Settled(0.005))
    assert fit.converged
    assert fit.params["theta"] == pytest.approx(maximiser(loss, [1.0])[0], rel=0.025)


@pytest.mark.parametrize(
    "spelling",
    ["function", *(pytest.param(s, marks=pytest.mark.slow) for s in ("product", "off its range"))],
)
def test_log_z_counts_only_what_the_operator_reaches(spelling, key, rng):
    y, seen = rng.normal(0, 1, 1500), np.arange(1500) % 2 == 0
    mask, mean = operators.Mask(seen), 0.7 * (spelling == "off its range")
    half = operators.Function(even_entries, 1500) if spelling == "function" else mask @ mask
    prior = priors.Quadratic(operator=half, mean=mean)
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, sigma=0.1), prior))
    assert fit.converged
    assert 1 / fit.params["theta"] == pytest.approx(np.mean((y - mean)[seen] ** 2) - 0.01, rel=0.01)


def test_a_rank_that_cannot_be_measured_is_asked_for(key):
    gains = jnp.geomspace(1e-5, 1, 1500)
    prior = priors.Quadratic(operator=operators.Function(lambda x: gains * x, 1500))
    with pytest.raises(ValueError, match="give `Function` a `rank`"):
        js.estimate(key, js.Model(likelihoods.Gaussian(np.ones(1500), sigma=1.0), prior))
    assert operators.Function(lambda x: gains * x, 1500, rank=1500).matrix_rank() == 1500


def test_a_cone_keeps_log_z_only_for_a_prior_about_its_tip():
    def is_closed(prior):
        return (prior + priors.NonNegative()).has_normaliser((8,))

    wavelet = operators.Wavelet(8, levels=1)
    assert is_closed(priors.Quadratic(1.0)) and is_closed(priors.TotalVariation(1.0))
    assert jax.jit(lambda: is_closed(priors.Quadratic(1.0)))()
    assert not is_closed(priors.Quadratic(1.0, mean=1.0))
    assert not jax.jit(lambda mean: is_closed(priors.Quadratic(1.0, mean=mean)))(0.0)
    assert not is_closed(priors.L1([1.0, 2.0], wavelet, labels=wavelet.level_labels))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_truncated_gaussian_matches_its_maximiser(key):
    x = stats.truncnorm.rvs(-0.5, np.inf, loc=1.0, scale=2.0, size=2000, random_state=0)
    y = x + stats.norm.rvs(0, 0.5, 2000, random_state=1)

    def loss(theta):
        inside = special.log_ndtr((theta + 4 * y) / np.sqrt(theta + 4)) - special.log_ndtr(
            theta**0.5
        )
        return -np.sum(stats.norm.logpdf(y, 1, np.sqrt(1 / theta + 0.25)) + inside)

    prior = priors.Quadratic(mean=1.0) + priors.NonNegative()
    model = js.Model(likelihoods.Gaussian(y, sigma=0.5), prior)
    fit = js.estimate(key, model, stop=estimation.Settled(0.01))
    assert fit.converged
    assert fit.params["theta"] == pytest.approx(maximiser(loss, [0.25])[0], rel=0.04)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_priors_chain_keeps_up_behind_the_walls_of_a_constraint(key, rng):
    truth = np.kron(rng.choice([0.0, 0.5], (4, 4)), np.ones((12, 12)))
    data = likelihoods.Gaussian(truth + rng.normal(0, 0.02, truth.shape), sigma=0.02)
    prior = priors.Sum(tv=priors.TotalVariation(), l1=priors.L1(1.0), wall=priors.NonNegative())
    # An ℓ1 term with 4 % of the weight changes log Z by about as much. A lagging chain gives 10¹².
    exact = js.estimate(key, js.Model(data, priors.TotalVariation() + priors.NonNegative()))
    fit = js.estimate(key, js.Model(data, prior), stop=estimation.Never(), max_steps=600)
    assert fit.params["theta"] == pytest.approx(float(exact.params["theta"]), rel=0.1)
