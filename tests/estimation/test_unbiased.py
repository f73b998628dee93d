"""The default's long steps leave θ where quadrature puts it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, special

import jaxsapg as js
from jaxsapg import estimation, likelihoods, priors, samplers
from jaxsapg import operators as op
from jaxsapg.estimation._history import Window
from tests.truth import dense

slow = [pytest.mark.slow, pytest.mark.heavy]
GRID = np.linspace(-25, 25, 1001)


def maximiser(y, sigma, energy):
    """Of independent entries with the prior exp(−energy(θ, x))."""
    misfit = (y[:, None] - GRID) ** 2 / (2 * sigma**2)

    def loss(log_theta):
        log_prior = -energy(np.exp(log_theta), GRID)
        return -np.sum(special.logsumexp(log_prior - misfit, 1) - special.logsumexp(log_prior))

    return np.exp(optimize.minimize_scalar(loss, bounds=(-2, 2)).x)


class Disguised(op.Operator):
    """The identity, which the library then smooths with the wide knee of total variation."""

    shape = (3000,)

    def __call__(self, x):
        return x

    def gram(self):
        return op.Gram(1.0)


def heavy_noise(rng):
    y = rng.laplace(size=3000) + rng.normal(0, 2.5, 3000)
    return y, js.Model(likelihoods.Gaussian(y, sigma=2.5), priors.L1(operator=Disguised()))


@pytest.mark.parametrize(
    ("options", "energy", "ratio"),
    [
        pytest.param({}, "huber", 1, marks=slow, id="default"),
        pytest.param({"recipe": estimation.unsmoothed()}, "written", 1, marks=slow, id="written"),
        pytest.param(
            {"sampler": samplers.preconditioned(corrected=False)},
            "huber",
            0.8,
            marks=slow,
            id="old",
        ),
    ],
)
def test_theta_is_the_maximiser_in_noise_above_the_signal(options, energy, ratio, key, rng):
    (y, model), laws = (
        heavy_noise(rng),
        {
            "huber": lambda theta, x: special.huber(1, theta * x),
            "written": lambda theta, x: theta * np.abs(x),
        },
    )
    fit, exact = js.estimate(key, model, **options), maximiser(y, 2.5, laws[energy])
    assert fit.converged
    assert fit.params["theta"] / exact == pytest.approx(ratio, abs=0.02 if ratio == 1 else 0.1)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_curved_penalty_is_not_flattened_by_its_smoothing(key, rng):
    y = rng.normal(0, 2**0.5, 3000)
    prior = priors.Custom(lambda u: jnp.sum(u**2) / 2, lambda u, t: u / (1 + t), degree=2)
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, sigma=1.0), prior))
    assert fit.params["theta"] == pytest.approx(1 / (np.mean(y**2) - 1), rel=0.03)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_correction_too_large_to_trust_is_reported(key, rng):
    _, model = heavy_noise(rng)
    # So wide a step hops between the two slopes of the corner.
    fit = js.estimate(key, model, sampler=samplers.preconditioned(samplers.Huber(4.0), factor=2.0))
    assert fit.status in (js.Status.biased, js.Status.unmixed)


@pytest.mark.parametrize(
    "operator",
    [
        op.Convolution(js.psf.gaussian(0.5), (6, 8)),
        op.Mask(np.arange(48).reshape(6, 8) % 3),
        op.Matrix(np.sin(np.arange(12.0) ** 2).reshape(2, 6), (6, 8)),
        op.HaarFrame((4, 4), 1).T,
    ],
    ids=["fourier", "pixels", "wide matrix", "frame"],
)
def test_the_trace_of_a_function_of_a_gram_is_that_of_its_matrix(operator):
    matrix = dense(operator, operator.shape)
    expected = np.log1p(np.linalg.eigvalsh(matrix.T @ matrix)).sum()
    assert operator.gram().trace(jnp.log1p, operator.shape) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("prior", "options", "text"),
    [
        (priors.Quadratic(), {}, "for Quadratic as written"),
        (priors.L1(), {"sampler": samplers.proximal_mala()}, "for L1 as written"),
        (priors.TotalVariation(), {"recipe": estimation.unsmoothed()}, "smoothed by Huber(0.2,"),
    ],
)
def test_a_fit_says_which_prior_its_theta_belongs_to(prior, options, text, key):
    model = js.Model(likelihoods.Gaussian(np.arange(6.0), sigma=1.0), prior)
    assert text in repr(js.estimate(key, model, stop=estimation.Never(), max_steps=5, **options))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, 1.0])
def test_constant_data_have_no_maximiser(sigma, key):
    data = likelihoods.Gaussian(np.full((8, 8), 3.0), sigma=sigma)
    assert not js.estimate(key, js.Model(data, priors.TotalVariation()), max_steps=4000).converged


def test_the_error_sees_a_slow_combination_that_hides_under_quick_noise(rng):
    # Both entries share a slow drift, and their quick noise is opposite.
    drift = signal.lfilter([0.009], [1, -0.995], rng.standard_normal((400, 6000)))[:, -2000:]
    quick = rng.standard_normal((400, 2000))
    rows = jnp.asarray(np.stack([drift + quick, drift - quick], -1))
    window = Window(jnp.full(2000, 1 / 2000), jnp.array(2000))

    def covered(error_of):
        errors = jax.vmap(lambda table: error_of({"a": table})["a"])(rows)
        return np.mean(np.abs(rows.mean(1)) < 1.96 * errors)

    # A share of 400 runs has an error of 0.011.
    assert covered(window.joint_error) == pytest.approx(0.95, abs=0.033)
    assert covered(window.error) < 0.85
