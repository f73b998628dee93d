"""Unknowns anywhere in a model, against the maximisers of closed-form marginal likelihoods."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from scipy import stats

import jaxsapg as js
from jaxsapg import estimation, likelihoods, operators, priors
from tests.truth import maximiser

N = 2048
STOP = estimation.Settled(0.004)


def whittle(y, variance):
    return np.sum(np.log(variance) + np.abs(np.fft.fft(y, norm="ortho")) ** 2 / variance)


def gain(*taps):
    return np.abs(np.fft.fft(taps, N)) ** 2


class TwoTaps(eqx.Module):
    taps: jax.Array

    def __call__(self, x):
        return self.taps[0] * x + self.taps[1] * jnp.roll(x, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: operators.Convolution(js.Unknown([0.7, 0.2]), N),
        lambda: operators.Function(js.Unknown(TwoTaps(jnp.array([0.7, 0.2]))), N, norm=1.8),
    ],
    ids=["kernel", "module"],
)
def test_the_taps_of_a_blur(make, key, rng):
    x = rng.standard_normal(N)
    y = x + 0.5 * np.roll(x, 1) + 0.5 * rng.standard_normal(N)
    exact = maximiser(lambda *taps: whittle(y, gain(*taps) + 0.25), [1, 0.5])
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, make(), 0.5), priors.Quadratic(1.0)))
    assert fit.converged
    np.testing.assert_allclose(*fit.params.values(), exact, rtol=0.02)


@pytest.mark.slow
def test_a_matrix_of_loadings(key, rng):
    y = np.outer([2.0, 1.0, -1.0], rng.standard_normal(500)) + 0.7 * rng.standard_normal((3, 500))
    values, vectors = np.linalg.eigh(y @ y.T / 500)
    exact = np.sqrt(values[-1] - 0.49) * vectors[:, -1] * np.sign(vectors[0, -1])
    loadings = operators.Matrix(js.Unknown(np.ones((3, 1)), scale="linear"), (1, 500))
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, loadings, 0.7), priors.Quadratic(1.0)))
    np.testing.assert_allclose(fit.params["matrix"][:, 0], exact, rtol=0.02)


@pytest.mark.slow
def test_a_filter_inside_the_prior(key, rng):
    x = np.fft.ifft(np.fft.fft(rng.standard_normal(N)) / np.fft.fft([1.0, -0.75], N)).real
    y = x + 0.1 * rng.standard_normal(N)
    exact = maximiser(lambda a, b: whittle(y, 1 / gain(a, -b) + 0.01), [1, 0.5]) * [1, -1]
    rough = operators.Convolution(js.Unknown([0.8, -0.2], scale="linear"), N)
    model = js.Model(likelihoods.Gaussian(y, sigma=0.1), priors.Quadratic(1.0, rough))
    np.testing.assert_allclose(
        js.estimate(key, model, stop=STOP).params["kernel"], exact, rtol=0.02
    )
    with pytest.raises(ValueError, match="no closed-form"):
        js.estimate(key, model, normaliser=estimation.PseudoLikelihood())


def test_the_weights_of_a_prior(key, rng):
    y = rng.standard_normal((1000, 2)) * [1.0, 2.0]
    prior = priors.Quadratic(1.0, weights=js.Unknown([0.5, 0.5]))
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, sigma=0.3), prior), stop=STOP)
    np.testing.assert_allclose(fit.params["weights"], 1 / (np.mean(y**2, 0) - 0.09), rtol=0.02)


@pytest.mark.slow
def test_a_noise_level_for_each_channel(key, rng):
    y = rng.standard_normal((1000, 2)) * [1.5, 3.0]
    data = likelihoods.Gaussian(y, sigma=js.Unknown([1.0, 1.0]))
    fit = js.estimate(key, js.Model(data, priors.Quadratic(1.0)))
    np.testing.assert_allclose(fit.params["sigma"], np.sqrt(np.mean(y**2, 0) - 1), rtol=0.01)


@pytest.mark.slow
def test_the_degrees_of_heavy_tailed_noise(key, rng):
    y = rng.standard_t(5, 3000)
    (exact,) = maximiser(lambda nu: -stats.t(nu).logpdf(y).sum(), [3])
    model = js.Model(
        likelihoods.StudentT(y, sigma=1.0, degrees=js.Unknown()), priors.Quadratic(1e6)
    )
    assert js.estimate(key, model).params["degrees"] == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_a_denoiser(key, rng):
    y = rng.normal(0, 2, N)
    shrink = jax.tree_util.Partial(
        lambda factor, x: factor * x, js.Unknown(0.5, upper=0.99, scale="linear")
    )
    model = js.Model(likelihoods.Gaussian(y, sigma=0.5), priors.Denoiser(shrink, 1.0))
    factor = js.estimate(key, model, stop=STOP).params["denoise.0.0"]
    assert 1 / (1 - factor) == pytest.approx(np.mean(y**2) - 0.25, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.6, 10])
def test_the_strength_of_a_denoiser_converges_or_is_called_improper(spread, key, rng):
    y = rng.normal(0, np.hypot(spread, 0.5), N)
    prior = priors.Denoiser(lambda x: x / 2, 1.0, strength=js.Unknown(), lipschitz=0.5)
    model = js.Model(likelihoods.Gaussian(y, sigma=0.5), prior + priors.Box(-99, 99))
    fit = js.estimate(key, model, stop=STOP)
    if spread < 1:  # the prior's variance is 2 / strength
        assert fit.converged
        assert 2 / fit.params["strength"] == pytest.approx(np.mean(y**2) - 0.25, rel=0.03)
    else:
        assert fit.status == js.Status.improper and "Raise its `sigma`" in fit.message


def regression(x, data, net):
    inputs, y = data
    return -jnp.sum((x - jax.vmap(net)(inputs)) ** 2 + (y - x) ** 2) / 2


@pytest.mark.slow
def test_a_network_with_functions_among_its_leaves(key, rng):
    inputs = rng.uniform(-2, 2, (2000, 1))
    y = 3 * np.abs(inputs) + np.sqrt(2) * rng.standard_normal(inputs.shape)
    net = js.Unknown(eqx.nn.MLP(1, 1, 8, 1, key=key))
    fit = js.estimate(key, js.LatentModel(regression, (inputs, y), net, y), max_steps=1500)
    learned = jax.vmap(fit.model.params)(inputs)
    # A fit of some ten parameters to 2000 values of variance 2 errs by about 0.1.
    assert np.sqrt(np.mean((learned - 3 * np.abs(inputs)) ** 2)) < 0.2
    np.testing.assert_allclose(js.solve_map(fit.model).value, (learned + y) / 2, atol=0.01)
    assert np.std(js.sample(key, fit.model).mean - (learned + y) / 2) < 0.05


def random_effects(x, y, params):
    prior = jax.vmap(
        lambda row: multivariate_normal.logpdf(row, jnp.zeros(2), params["covariance"])
    )(x)
    return jnp.sum(prior) - jnp.sum((y - x) ** 2) / 0.5


@pytest.mark.slow
def test_a_covariance_stays_positive_definite_and_has_its_standard_errors(key, rng):
    y = rng.multivariate_normal([0, 0], [[4.25, 1.7], [1.7, 1.25]], 1000)
    params = {"covariance": js.Unknown(np.eye(2), scale="positive_definite")}

    def curvature(y, params):
        return 4 + jnp.linalg.norm(jnp.linalg.inv(params["covariance"]))

    model = js.LatentModel(random_effects, y, params, y, curvature=curvature)
    fit, scatter = js.estimate(key, model, standard_errors=True), y.T @ y / 1000
    assert fit.converged
    assert np.linalg.eigvalsh(fit.trace.params["covariance"]).min() > 0
    np.testing.assert_allclose(fit.params["covariance"], scatter - 0.25 * np.eye(2), rtol=0.01)
    wishart = np.sqrt((scatter**2 + np.outer(np.diag(scatter), np.diag(scatter))) / 1000)
    np.testing.assert_allclose(fit.standard_error["covariance"], wishart, rtol=0.05)


def test_minibatches_find_the_maximiser_for_all_the_signals(key, rng):
    signals, levels = (
        rng.normal(size=(12, 200)) * np.linspace(1, 3, 12)[:, None],
        np.linspace(0.3, 0.8, 12),
    )
    powers = np.mean(signals**2, 1)
    (exact,) = maximiser(
        lambda t: np.sum(np.log(1 / t + levels**2) + powers / (1 / t + levels**2)), [1]
    )
    models = [
        js.Model(likelihoods.Gaussian(y, sigma=sigma), priors.Quadratic())
        for y, sigma in zip(signals, levels, strict=True)
    ]
    fit = js.estimate(key, models, batch_size=4, stop=STOP, standard_errors=True)
    assert fit.converged and fit.position.shape == signals.shape
    assert fit.params["theta"] == pytest.approx(exact, rel=0.015)
    variances = 1 / exact + levels**2
    information = 200 * np.sum((powers / variances - 0.5) / (exact * variances) ** 2)
    assert fit.standard_error["theta"] == pytest.approx(exact / np.sqrt(information), rel=0.05)
    shorter = js.Model(likelihoods.Gaussian(signals[0, 1:], sigma=1.0), priors.Quadratic())
    with pytest.raises(ValueError, match="model 12 differs"):
        js.estimate(key, [*models, shorter])


def test_a_weight_on_the_linear_scale(key, rng):
    y = rng.normal(0, 2, N)
    model = js.Model(
        likelihoods.Gaussian(y, sigma=0.5), priors.Quadratic(js.Unknown(0.1, scale="linear"))
    )
    assert js.estimate(key, model).params["theta"] == pytest.approx(
        1 / (np.mean(y**2) - 0.25), rel=0.01
    )
