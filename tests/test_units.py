"""The same problem in other units has the same answer, in single precision."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import likelihoods as lk
from jaxsapg import operators as op
from jaxsapg import priors

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")]
RNG, SHAPE, SIGMA = np.random.default_rng(0), (16, 16), 3.0
SCENE = np.kron(RNG.uniform(10, 60, (4, 4)), np.ones((4, 4))) + RNG.normal(0, 6, SHAPE)
BLUR, NOISE = op.Convolution(js.psf.gaussian(0.6), SHAPE), RNG.normal(0, SIGMA, SHAPE)
Y = np.asarray(BLUR(SCENE)) + NOISE
MIXING = np.eye(256) + RNG.normal(0, 0.02, (256, 256))
PROBES = RNG.normal(0, 0.25, (256, 16))
SEEN = op.Mask(RNG.random(SHAPE) < 0.8)


def blurred(c):
    return lk.Gaussian(c * Y, BLUR, c * SIGMA)


def mixed(c, gain=1.0):
    y = MIXING @ SCENE.ravel() + NOISE.ravel()
    return lk.Gaussian(c * y, gain * MIXING, c * SIGMA)


def sizes(u):
    return jnp.sum(jnp.abs(u))


def shrunk(u, t):
    return u - jnp.clip(u, -t, t)


def bands(c):
    prior = priors.ExponentialPower(np.zeros((1, 128), int), [0.5], [1 / c] * 2, None, np.eye(2))
    return js.Model(lk.Gaussian(c * Y.reshape(2, 128) / 30, sigma=c * 0.3), prior)


def unknown(c, start, **options):
    return js.Unknown(c * start, **options)


TV, SMOOTH = priors.TotalVariation(), priors.Quadratic(operator=op.Gradient(SHAPE))
# For data and a signal in units of c.
MODELS = {
    "total variation": lambda c: js.Model(blurred(c), TV),
    "hessian": lambda c: js.Model(blurred(c), priors.HessianNorm()),
    "tgv": lambda c: js.Model(blurred(c), priors.TotalGeneralisedVariation()),
    "l1": lambda c: js.Model(blurred(c), priors.L1(operator=op.Wavelet(SHAPE, "db2", 2))),
    "group l1": lambda c: js.Model(blurred(c), priors.GroupL1() + priors.NonNegative()),
    "quadratic": lambda c: js.Model(
        blurred(c), priors.Quadratic(mean=unknown(c, 1.0, scale="linear"))
    ),
    "box": lambda c: js.Model(blurred(c), TV + priors.Box(c * 5, c * 65)),
    "custom": lambda c: js.Model(blurred(c), priors.Custom(sizes, shrunk, degree=1)),
    "exponential power": bands,
    "denoiser": lambda c: js.Model(
        lk.Gaussian(c * Y, BLUR, unknown(c, SIGMA)),
        priors.Denoiser(op.Convolution(js.psf.box(3), SHAPE), c * 5, lipschitz=1.4),
    ),
    "gaussian": lambda c: js.Model(lk.Gaussian(c * Y, BLUR), TV),
    "masked": lambda c: js.Model(lk.Gaussian(c * Y, SEEN @ BLUR, c * SIGMA), TV),
    "correlated": lambda c: js.Model(
        lk.CorrelatedGaussian(c * Y, BLUR, spectrum=np.ones(SHAPE)), SMOOTH
    ),
    "clipped": lambda c: js.Model(
        lk.ClippedGaussian(c * Y.clip(0, 55), BLUR, sigma=c * SIGMA, upper=c * 54.9), TV
    ),
    "poisson": lambda c: js.Model(lk.Poisson(c * Y, BLUR, gain=c * 0.3), TV),
    "laplace": lambda c: js.Model(lk.Laplace(c * Y, BLUR), TV),
    "student": lambda c: js.Model(lk.StudentT(c * Y, BLUR), TV),
    "mixture": lambda c: js.Model(lk.GaussianMixture(c * Y, BLUR, c * 2, outlier_rate=0.1), TV),
    "magnitude": lambda c: js.Model(
        lk.Magnitude(c * np.abs(PROBES @ SCENE[0] + NOISE.ravel()), PROBES), TV
    ),
    "split": lambda c: js.Model(lk.Split(blurred(c)), TV),
    "nonlinear": lambda c: js.Model(lk.Nonlinear(blurred(c), jnp.negative, -c * Y), TV),
    "dense gaussian": lambda c: js.Model(mixed(c), priors.Quadratic()),
    "dense total variation": lambda c: js.Model(mixed(c), TV),
    # Only the signal has units here, and the operator has their inverse.
    "bernoulli": lambda c: js.Model(lk.Bernoulli(Y + 5 * NOISE > 35, BLUR / c), TV),
    "transmission": lambda c: js.Model(
        lk.Transmission(np.round(300 * np.exp(-Y / 30)), BLUR / (30 * c), 300.0), TV
    ),
    "gain": lambda c: js.Model(mixed(1.0, 1 / c), priors.L1()),
}


def powers_of_the_unit(name, model):
    is_quadratic = isinstance(model.prior, priors.Quadratic)
    return {"theta": 0 if name == "exponential power" else -2 if is_quadratic else -1, "rho2": 2}


@pytest.mark.parametrize("name", MODELS)
def test_estimates_maps_and_error_bars_follow_the_units(name, key):
    def results(c):
        model = MODELS[name](c)
        fit = js.estimate(key, model, stop=js.estimation.Never(), max_steps=100)
        powers = powers_of_the_unit(name, model)
        params = {n: np.float64(value) / c ** powers.get(n, 1) for n, value in fit.params.items()}
        errors = {n: fit.monte_carlo_error[n] / abs(value) for n, value in fit.params.items()}
        std = np.mean(np.float64(js.sample(key, fit.model, steps=100).std)) / c
        best = None if name == "denoiser" else js.solve_map(fit.model)
        return params, errors, std, best and (bool(best.converged), np.float64(best.value) / c)

    # The chains share their noise, so only rounding parts them: far less than their own error.
    params, errors, std, best = results(1.0)
    for c in (1e-15, 1e15):
        other_params, other_errors, other_std, other_best = results(c)
        chex.assert_trees_all_close(other_params, params, rtol=0.01)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0.2, 1e-3), other_errors, errors)
        assert other_std == pytest.approx(std, rel=0.03), c  # chains on a cornered loss part
        if best is not None:
            assert other_best[0] == best[0], c
            assert np.std(other_best[1] - best[1]) < 0.02 * std, c
