import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from skimage.restoration import denoise_tv_chambolle

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors
from tests.truth import circulant

SHAPE = (4, 8)
WAVELET = operators.Wavelet(SHAPE, "db2", 1)
PRIORS = {
    "tv": priors.TotalVariation(0.7),
    "anisotropic tv": priors.TotalVariation(0.4, isotropic=False),
    "multichannel tv": priors.TotalVariation(0.7, channel_axis=0),
    "tgv": priors.TotalGeneralisedVariation(0.6, 0.4),
    "wavelet levels": priors.L1([0.8, 0.1], WAVELET, labels=WAVELET.level_labels),
    "frame": priors.L1(0.5, operators.HaarFrame(SHAPE, 1)),
    "groups": priors.GroupL1(0.9),
    "quadratic": priors.Quadratic(0.8, operators.Gradient(SHAPE), mean=0.2),
    "sum": priors.L1(0.3) + priors.TotalVariation(0.4),
}


@pytest.mark.parametrize("name", PRIORS)
def test_no_nearby_point_beats_the_proximal_map(name, rng):
    prior, x, step = PRIORS[name], jnp.asarray(rng.normal(size=SHAPE)), 0.6
    objective = jax.jit(jax.vmap(lambda u: prior.energy(u) + jnp.sum((u - x) ** 2) / (2 * step)))
    best = prior.prox(x, step, iterations=1000)
    moves = np.concatenate(
        [
            0 * x[None],
            0.03 * (x - best)[None],
            0.03 * (best - x)[None],
            0.01 * rng.normal(size=(50, *SHAPE)),
        ]
    )
    values = objective(best + moves)
    assert values[0] <= values[1:].min() + 1e-4


def test_energies_match_their_formulas(rng):
    x = rng.normal(size=SHAPE)
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    expected = {
        "tv": 0.7 * np.hypot(down, across).sum(),
        "anisotropic tv": 0.4 * (np.abs(down) + np.abs(across)).sum(),
        "multichannel tv": 0.7 * np.linalg.norm(across, axis=0).sum(),
        "groups": 0.9 * np.linalg.norm(x, axis=0).sum(),
        "sum": 0.3 * np.abs(x).sum() + 0.4 * np.hypot(down, across).sum(),
    }
    for name, value in expected.items():
        assert PRIORS[name].energy(x) == pytest.approx(value, rel=1e-5)


def test_tgv_is_the_value_of_its_linear_program(rng):
    x = np.cumsum(rng.normal(0.5, 1, 12))
    eye, differences = np.eye(12), np.diff(np.eye(12), axis=0)
    rows = np.block([[eye], [differences]])
    slack, target = np.eye(23), np.r_[np.diff(x), np.zeros(12)]
    cost = np.r_[np.zeros(12), np.full(12, 0.6), np.full(11, 0.9)]
    program = optimize.linprog(
        cost,
        np.block([[rows, -slack], [-rows, -slack]]),
        np.r_[target, -target],
        bounds=(None, None),
    )
    assert priors.TotalGeneralisedVariation(0.6).energy(x) == pytest.approx(program.fun, rel=5e-3)


def test_the_tv_prox_is_scikit_images(rng):
    x = rng.normal(size=(12, 10))
    expected = denoise_tv_chambolle(x, weight=0.3, eps=1e-10, max_num_iter=5000)
    np.testing.assert_allclose(
        priors.TotalVariation(0.3).prox(x, iterations=1000), expected, atol=2e-3
    )


def test_log_normalisers_count_the_penalised_directions():
    def slope(make, theta=2.0):
        return jax.grad(lambda t: make(t).log_normaliser(SHAPE))(jnp.asarray(theta)) * np.asarray(
            theta
        )

    assert slope(priors.TotalVariation) == pytest.approx(-31)
    assert slope(
        lambda t: priors.TotalVariation(t, channel_axis=0) + priors.NonNegative()
    ) == pytest.approx(-28)
    assert slope(priors.Quadratic) == pytest.approx(-16)
    np.testing.assert_allclose(
        slope(lambda t: priors.L1(t, WAVELET, labels=WAVELET.level_labels), [2.0, 3.0]), [-24, -8]
    )
    assert PRIORS["sum"].log_normaliser(SHAPE) is None


RNG = np.random.default_rng(1)
X, Y, LEVELS = RNG.uniform(2, 5, 6), RNG.poisson(3.5, 6).astype(float), RNG.uniform(1, 2, 6)
KERNEL = np.array([0.2, 0.5, 0.3])
BLUR, H = operators.Convolution(KERNEL, 6), circulant(KERNEL, (6,))
COVARIANCE = circulant(np.array([0.3, 1, 0.3]), (6,))
LIKELIHOODS = {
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
    "student": (likelihoods.StudentT(Y, BLUR, 0.8, degrees=1), stats.cauchy(H @ X, 0.8).logpdf(Y)),
    "mixture": (
        likelihoods.GaussianMixture(Y, BLUR, 0.5, outlier_sigma=3.0, outlier_rate=0.2),
        np.log(0.8 * stats.norm(H @ X, 0.5).pdf(Y) + 0.2 * stats.norm(H @ X, 3).pdf(Y)),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods_are_scipys_and_know_their_derivatives(name):
    likelihood, log_densities = LIKELIHOODS[name]

    @jax.jit
    def derived(x):
        slope, bend = jax.grad(likelihood._sampled_energy)(x), jax.jacfwd(likelihood.grad)(x)
        bound = jax.jacfwd(likelihood.curvature()._times)(x)
        return (
            -likelihood.energy(x) - likelihood.log_normaliser(),
            likelihood.grad(x),
            slope,
            bound - bend,
        )

    log_density, gradient, slope, room = derived(jnp.asarray(X))
    assert log_density == pytest.approx(np.sum(log_densities), rel=1e-5)
    np.testing.assert_allclose(gradient, slope, atol=1e-5)
    assert np.linalg.eigvalsh(room).min() > -1e-5


def test_unknowns_are_named_by_the_shortest_distinct_ending():
    model = js.Model(likelihoods.Gaussian(Y), priors.TotalVariation() + priors.L1())
    assert model.unknowns == ("sigma", "l1.theta", "total_variation.theta")
    assert model.given(**{"l1.theta": 2.0}).unknowns == ("sigma", "theta")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: likelihoods.Gaussian([1, np.nan]), "NaN"),
        (lambda: likelihoods.Gaussian(Y, sigma=0), "positive"),
        (lambda: likelihoods.Gaussian(Y, sigma=np.ones(5)), "does not broadcast"),
        (lambda: likelihoods.Bernoulli(Y), "0 or 1"),
        (lambda: likelihoods.Poisson(-Y), "cannot be negative"),
        (lambda: priors.L1([1, 2, 3], labels=np.array([0, 1])), "2 groups"),
        (lambda: priors.Box(1, 0), "must be below"),
        (lambda: priors.L1().energy(X), "still unknown"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
