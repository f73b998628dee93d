"""Operators without structure give right answers in low noise, with nothing to set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg.likelihoods import Gaussian
from jaxsapg.priors import Quadratic, TotalVariation
from tests.truth import dense, maximiser

slow = pytest.mark.slow


def hidden(operator):
    return op.Function(jax.tree_util.Partial(lambda inner, x: inner(x), operator), operator.shape)


@pytest.mark.parametrize("kind", ["pixels", "fourier"])
def test_probes_find_the_basis_in_which_an_operator_is_diagonal(kind, rng):
    blur, gains = op.Convolution(js.psf.gaussian(0.8), (12, 12)), 10 ** rng.uniform(-2, 0, (12, 12))
    operator = op.Diagonal(gains) if kind == "pixels" else blur
    x = jnp.asarray(rng.normal(size=(12, 12)))

    def restored(x):
        gram = op.Probed(hidden(operator)).gram()
        return gram.times(operator.adjoint(operator(x)), jnp.reciprocal)

    np.testing.assert_allclose(1.05 * jax.jit(restored)(x), x, atol=0.01)


def test_a_slow_problem_is_seen_although_the_trial_vector_grows_at_first(rng):
    blur = op.Downsample(600, 2) @ op.Convolution([0.25, 0.5, 0.25], 600)
    model = js.Model(Gaussian(rng.normal(size=300), blur, 1e-4), Quadratic(1.0))
    assert isinstance(model.conditioned().likelihood.operator, op.Tabulated)


def test_a_conditioned_model_is_not_measured_again(rng):
    data = Gaussian(rng.normal(size=8), op.Function(jnp.cumsum, 8), rng.uniform(1, 9, 8))
    model, x = js.Model(data, TotalVariation(1.0)), rng.normal(size=8)
    kept = model.conditioned()
    assert not model.has_structure and kept.conditioned().likelihood is kept.likelihood
    assert kept.energy(x) == pytest.approx(float(model.energy(x)), rel=1e-5)


@slow
def test_sparse_view_tomography_at_60_db_is_tabulated(key, rng):
    matrix, sigma = dense(op.Radon((24, 24), np.arange(8) * 22.5), (24, 24)), 0.003
    scan = op.Function(lambda x: jnp.asarray(matrix, float) @ x.ravel(), (24, 24))
    y = matrix @ rng.normal(size=576) + rng.normal(0, sigma, len(matrix))
    powers, vectors = np.linalg.eigh(matrix @ matrix.T)

    def loss(theta, sigma):
        variances = powers.clip(0) / theta + sigma**2
        return np.sum(np.log(variances) + (vectors.T @ y) ** 2 / variances)

    model = js.Model(Gaussian(y, scan), Quadratic())
    fit = js.estimate(key, model)
    assert fit.converged and isinstance(fit.model.likelihood.operator, op.Function)
    for name, exact in zip(("theta", "sigma"), maximiser(loss, [1.0, sigma]), strict=True):
        assert fit.params[name] == pytest.approx(exact, abs=4 * float(fit.monte_carlo_error[name]))

    covariance = np.linalg.inv(matrix.T @ matrix / sigma**2 + np.eye(576))
    known, std = model.given(theta=1.0, sigma=sigma), np.sqrt(np.diag(covariance))
    # About 1,000 effective draws give each pixel's spread within 2.2 %.
    np.testing.assert_allclose(js.sample(key, known).std.ravel(), std, rtol=0.1)
    solution = js.solve_map(known)
    gap = solution.value.ravel() - covariance @ matrix.T @ y / sigma**2
    assert solution.converged and np.std(gap / std) < 0.01


@slow
@pytest.mark.heavy
def test_momentum_mixes_an_operator_that_is_too_large_to_tabulate(key, rng):
    # The sums of neighbours along the rows of a picture: diagonal in neither basis.
    pairs = op.Function(lambda x: x[:, ::2] + x[:, 1::2], (70, 70))
    y = rng.normal(0, np.sqrt(0.5 + 0.02**2), (70, 35))
    model, exact = js.Model(Gaussian(y, pairs, 0.02), Quadratic()), 2 / (np.mean(y**2) - 0.02**2)
    fit = js.estimate(key, model)
    assert fit.converged
    assert fit.params["theta"] == pytest.approx(
        exact, abs=4 * float(fit.monte_carlo_error["theta"])
    )

    known, variance = model.given(theta=4.0), (1 / 4 + 1 / (4 + 2 / 0.02**2)) / 2
    posterior = js.sample(key, known, steps=8000)
    # With 100 effective draws the variance about the chain's own mean is 1 % low, ± 0.3 %.
    assert posterior.converged and np.mean(posterior.std**2) == pytest.approx(variance, rel=0.025)
    with pytest.warns(js.SamplingWarning):
        js.sample(key, known, steps=8000, condition=False)


@slow
def test_a_solver_reaches_the_same_minimum_in_far_fewer_steps(rng):
    blur, x = op.Convolution(np.ones(9) / 9, 200), np.repeat(rng.random(10), 20)
    y = blur(jnp.asarray(x)) + rng.normal(0, 1e-3, 200)
    model = js.Model(Gaussian(y, hidden(blur), 1e-3), TotalVariation(10.0))
    fast, plain = (js.solve_map(model, condition=flag) for flag in (True, False))
    assert fast.converged and plain.converged and 2 * fast.steps < plain.steps
    assert model.energy(fast.value) == pytest.approx(model.energy(plain.value), abs=0.5)
