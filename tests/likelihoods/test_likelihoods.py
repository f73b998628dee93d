import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxsapg import likelihoods, operators, testing
from tests.truth import assert_all_classes, circulant

RNG = np.random.default_rng(1)
X, Y, LEVELS = RNG.uniform(2, 5, 6), RNG.poisson(3.5, 6).astype(float), RNG.uniform(1, 2, 6)
KERNEL = np.array([0.2, 0.5, 0.3])
BLUR, H = operators.Convolution(KERNEL, 6), circulant(KERNEL, (6,))
COVARIANCE = circulant(np.array([0.3, 1, 0.3]), (6,))
LIKELIHOODS = {
    "clipped": (
        likelihoods.ClippedGaussian(Y, BLUR, sigma=LEVELS, upper=99),
        stats.norm(H @ X, LEVELS).logpdf(Y),
    ),
    "gaussian": (likelihoods.Gaussian(Y, BLUR, 1.3), stats.norm(H @ X, 1.3).logpdf(Y)),
    "uneven": (likelihoods.Gaussian(Y, BLUR, LEVELS), stats.norm(H @ X, LEVELS).logpdf(Y)),
    "masked": (
        likelihoods.Gaussian(Y, operators.Mask(Y > 2) @ BLUR, LEVELS),
        stats.norm(H @ X, LEVELS).logpdf(Y)[Y > 2],
    ),
    "correlated": (
        likelihoods.CorrelatedGaussian(Y, BLUR, 2.0, spectrum=np.fft.fft(COVARIANCE[0]).real),
        stats.multivariate_normal(H @ X, 4 * COVARIANCE).logpdf(Y),
    ),
    "split": (
        likelihoods.Split(likelihoods.Gaussian(Y, BLUR, 1.3), 0.7),
        stats.multivariate_normal(H @ X, 1.69 * np.eye(6) + 0.7 * H @ H.T).logpdf(Y),
    ),
    "laplace": (likelihoods.Laplace(Y, BLUR, 0.8), stats.laplace(H @ X, 0.8).logpdf(Y)),
    "bernoulli": (
        likelihoods.Bernoulli(Y > 3, BLUR),
        stats.bernoulli(special.expit(H @ X)).logpmf(Y > 3),
    ),
    "poisson": (
        likelihoods.Poisson(2 * Y, BLUR, background=0.5, gain=2),
        stats.poisson((H @ X + 0.5) / 2).logpmf(Y),
    ),
    "transmission": (
        likelihoods.Transmission(Y, BLUR, 90.0),
        stats.poisson(90 * np.exp(-H @ X)).logpmf(Y),
    ),
    "magnitude": (
        likelihoods.Magnitude(Y, operators.FourierSampling(np.ones(6)), 0.7),
        stats.norm(np.abs(np.fft.fft(X, norm="ortho")), 0.7).logpdf(Y),
    ),
    "nonlinear": (
        likelihoods.Nonlinear(likelihoods.Gaussian(Y, BLUR, 0.05), jax.numpy.sqrt, X, margin=6),
        stats.norm(H @ np.sqrt(X), 0.05).logpdf(Y),
    ),
    "sum": (
        likelihoods.Gaussian(Y, BLUR, 1.3) + likelihoods.Laplace(Y, scale=0.8),
        stats.norm(H @ X, 1.3).logpdf(Y) + stats.laplace(X, 0.8).logpdf(Y),
    ),
    "student": (likelihoods.StudentT(Y, BLUR, 0.8, degrees=1), stats.cauchy(H @ X, 0.8).logpdf(Y)),
    "mixture": (
        likelihoods.GaussianMixture(Y, BLUR, 0.5, outlier_sigma=3.0, outlier_rate=0.2),
        np.log(0.8 * stats.norm(H @ X, 0.5).pdf(Y) + 0.2 * stats.norm(H @ X, 3).pdf(Y)),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihood_is_scipys_and_passes_the_check(name):
    likelihood, log_densities = LIKELIHOODS[name]
    log_density = jax.jit(lambda x: -likelihood.energy(x) - likelihood.log_normaliser())(X)
    assert log_density == pytest.approx(np.sum(log_densities), rel=1e-5)
    testing.check_likelihood(likelihood, X)


@pytest.mark.parametrize("name", ["laplace", "poisson", "transmission"])
def test_a_smoothed_loss_is_the_integral_of_its_gradient_across_its_seam(name):
    likelihood, _ = LIKELIHOODS[name]
    path = np.linspace(12, -3, 30_001)[:, None] * np.ones(6)
    losses = np.asarray(jax.vmap(likelihood.smoothed_loss)(path), float)
    slopes = np.asarray(jax.vmap(likelihood.loss_grad)(path), float)
    integrals = integrate.cumulative_trapezoid(slopes, path, axis=0)
    np.testing.assert_allclose(losses[1:] - losses[0], integrals, rtol=1e-4, atol=1e-3)


def test_a_transmission_far_above_its_counts_bends_by_its_stated_curvature():
    likelihood, _ = LIKELIHOODS["transmission"]
    bends = likelihood.loss_grad(np.full(6, -2.0)) - likelihood.loss_grad(np.full(6, -3.0))
    np.testing.assert_allclose(bends, likelihood.loss_curvature().values, rtol=1e-5)


def test_no_likelihood_is_left_out():
    assert_all_classes(likelihoods, likelihoods.Likelihood, (f for f, _ in LIKELIHOODS.values()))


def test_exchanged_arguments_are_explained():
    with pytest.raises(TypeError, match=r"data come first.*Poisson\(y, operator\)"):
        likelihoods.Poisson(BLUR, Y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: likelihoods.Gaussian([1, np.nan]), "NaN"),
        (lambda: likelihoods.Gaussian(Y, sigma=0), "positive"),
        (lambda: likelihoods.Gaussian(Y, sigma=np.ones(5)), "does not broadcast"),
        (lambda: likelihoods.Bernoulli(Y), "0 or 1"),
        (lambda: likelihoods.Transmission(-Y, BLUR, 9.0), "before any logarithm"),
        (lambda: likelihoods.Gaussian(Y) + likelihoods.Gaussian(Y[1:]), "one signal"),
        (lambda: likelihoods.Nonlinear(likelihoods.Gaussian(Y), jax.numpy.log, -X), "NaN"),
        (lambda: likelihoods.Nonlinear(likelihoods.Gaussian(Y), jax.numpy.diff, X), "shape"),
        (lambda: likelihoods.Poisson(-Y), "cannot be negative"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
