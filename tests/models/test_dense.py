"""Small, badly conditioned problems, against dense algebra in double precision."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg import priors
from jaxsapg.likelihoods import Gaussian, Poisson
from tests.truth import maximiser

slow = pytest.mark.slow
DECAYS = np.exp(-np.linspace(0.01, 3, 120)[:, None] / np.geomspace(0.01, 3, 40))
BENDS = np.diff(np.eye(44), 2, axis=0)[:, 2:-2]
PEAK = np.exp(-((np.arange(40) - 25) ** 2) / 18) / 7


def decayed(sigma, seed=0):
    return DECAYS @ PEAK + np.random.default_rng(seed).normal(0, sigma, 120)


def negative_log_evidence(y, forward, sigma, precision):
    covariance = forward @ np.linalg.solve(precision, forward.T) + sigma**2 * np.eye(len(y))
    return -stats.multivariate_normal(cov=covariance).logpdf(y)


@pytest.mark.parametrize("sigma", [pytest.param(0.03, marks=slow), 3e-4])
def test_a_gaussian_model_gets_its_exact_maximiser_and_error_bars(sigma, key):
    y, precision = decayed(sigma), BENDS.T @ BENDS
    fit = js.estimate(key, js.Model(Gaussian(y, DECAYS), priors.Quadratic(operator=BENDS)))
    theta, level = maximiser(
        lambda t, s: negative_log_evidence(y, DECAYS, s, t * precision), [1e4, sigma]
    )
    assert fit.converged and fit.steps <= 40
    assert fit.params == pytest.approx({"theta": theta, "sigma": level}, rel=2e-3)

    covariance = np.linalg.inv(DECAYS.T @ DECAYS / level**2 + theta * precision)
    std, mean = np.sqrt(np.diag(covariance)), covariance @ DECAYS.T @ y / level**2
    posterior = js.sample(key, fit.model, keep_samples=True)
    np.testing.assert_allclose(posterior.std, std, rtol=3e-3)
    assert np.abs((posterior.mean - mean) / std).max() < 0.01
    white = (posterior.samples[0] - mean[None]) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert np.abs(np.cov(white.T) - np.eye(40)).max() < 4.5 * (2 / 2000) ** 0.5


@pytest.mark.parametrize("rows", [pytest.param(120, marks=slow), 20])
def test_ridge_regression_is_exact_with_more_rows_than_entries_or_fewer(rows, key):
    forward, y = DECAYS[:rows], decayed(1e-3)[:rows]
    fit = js.estimate(key, js.Model(Gaussian(y, forward, 1e-3), priors.Quadratic()))
    (theta,) = maximiser(lambda t: negative_log_evidence(y, forward, 1e-3, t * np.eye(40)), [1e2])
    assert fit.converged and fit.params["theta"] == pytest.approx(theta, rel=2e-3)
    covariance = np.linalg.inv(forward.T @ forward / 1e-6 + theta * np.eye(40))
    np.testing.assert_allclose(js.sample(key, fit.model).std, np.diag(covariance) ** 0.5, rtol=3e-3)


@slow
def test_several_weights_and_their_standard_errors_are_exact(key):
    y, parts = decayed(0.003), np.array([BENDS.T @ BENDS, np.eye(40)])

    def loss(*weights):
        return negative_log_evidence(y, DECAYS, 0.003, np.tensordot(weights, parts, 1))

    prior = priors.Sum(bends=priors.Quadratic(operator=BENDS), size=priors.Quadratic())
    fit = js.estimate(key, js.Model(Gaussian(y, DECAYS, 0.003), prior), standard_errors=True)
    exact, found = maximiser(loss, [1e4, 100]), [fit.params[f"{n}.theta"] for n in prior.parts]
    assert fit.converged
    np.testing.assert_allclose(found, exact, rtol=3e-3)
    moves = 0.02 * np.eye(2)
    hessian = [
        [
            sum(s * t * loss(*exact * np.exp(s * a + t * b)) for s in (1, -1) for t in (1, -1))
            for a in moves
        ]
        for b in moves
    ]
    errors = exact * np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 0.04**2)))
    np.testing.assert_allclose(
        [fit.standard_error[f"{n}.theta"] for n in prior.parts], errors, 0.05
    )


class Innovations(op.Operator):
    """Whitens a Matérn process of order ½, whose length may be unknown."""

    length: jax.Array
    shape: tuple = eqx.field(static=True, default=(60,))

    def __call__(self, x):
        kept = jnp.exp(-1 / self.length)
        return jnp.append(x[0], (x[1:] - kept * x[:-1]) / jnp.sqrt(1 - kept**2))


@slow
def test_the_length_of_a_gaussian_process_is_exact_too(key, rng):
    gaps, seen = np.abs(np.subtract.outer(*[np.arange(60)] * 2)), rng.random(60) < 0.7
    y = rng.multivariate_normal(np.zeros(60), np.exp(-gaps / 8) + 0.01 * np.eye(60))
    prior = priors.Quadratic(operator=Innovations(js.Unknown(2.0)))
    fit = js.estimate(key, js.Model(Gaussian(y, op.Mask(seen), 0.1), prior))
    theta, length = maximiser(
        lambda t, n: negative_log_evidence(
            y[seen], np.eye(60)[seen], 0.1, t * np.linalg.inv(np.exp(-gaps / n))
        ),
        [1.0, 5.0],
    )
    assert fit.converged
    assert fit.params == pytest.approx({"theta": theta, "length": length}, rel=3e-3)


@slow
def test_a_direction_that_neither_the_data_nor_the_prior_see_is_left_alone(key, rng):
    differences, y = np.diff(np.eye(30), axis=0), rng.normal(0, 2, 29)
    model = js.Model(Gaussian(y, differences, 1.0), priors.Quadratic(operator=differences))
    fit = js.estimate(key, model)
    assert fit.params["theta"] == pytest.approx(1 / (np.mean(y**2) - 1), rel=2e-3)
    assert abs(fit.position.mean() - model.start().mean()) < 0.01


@slow
@pytest.mark.parametrize(
    "prior",
    [priors.Quadratic(0.5) + priors.Box(0, 1.5), priors.TotalVariation(2.0)],
    ids=["box", "corner"],
)
def test_chains_in_a_narrow_valley_agree_with_quadrature(prior, key):
    forward, y = np.array([[1.0, 3.0], [0.01, 0.0]]), np.array([0.6, 0.0])
    model = js.Model(Gaussian(y, forward, 0.01), prior)
    # Along the valley and across it.
    along, across = np.meshgrid(np.linspace(-2, 2, 1601), np.linspace(0.55, 0.65, 101))
    points = np.stack([along.ravel(), (across - along).ravel() / 3], 1)
    weights = np.asarray(jax.nn.softmax(jax.vmap(lambda x: model.log_density(x))(points)), float)
    mean = weights @ points
    std = np.sqrt(weights @ (points - mean) ** 2)
    posterior = js.sample(key, model, steps=40_000, keep_samples=True)
    error = 4 * std / np.sqrt(posterior.ess.min())
    assert posterior.converged and posterior.ess.min() > 2000
    assert np.all(np.abs(posterior.mean - mean) < error) and np.all(
        np.abs(posterior.std - std) < error
    )
    assert np.isfinite(model.energy(posterior.samples[0].min(0)))


@pytest.mark.parametrize("sigma", [0.01, 3e-4])
def test_a_non_negative_map_is_reached_in_few_steps(sigma):
    y, rows = decayed(sigma), np.vstack([DECAYS / sigma, 100 * BENDS])
    exact = optimize.nnls(rows, np.r_[y / sigma, np.zeros(42)], maxiter=9999)[0]
    prior = priors.Quadratic(1e4, BENDS) + priors.NonNegative()
    found = js.solve_map(js.Model(Gaussian(y, DECAYS, sigma), prior))
    gaps = (found.value - exact) / np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
    assert found.converged and found.steps < 500 and np.sqrt(np.mean(gaps**2)) < 0.01


def test_the_dense_solver_has_the_derivative_of_the_minimiser():
    def minimiser(theta):
        model = js.Model(Gaussian(decayed(0.01), DECAYS, 0.01), priors.Quadratic(theta, BENDS))
        return js.solve_map(model).value

    x, slope = jax.jvp(minimiser, (1e4,), (1e4,))
    hessian = DECAYS.T @ DECAYS * 1e4 + 1e4 * BENDS.T @ BENDS
    exact = -np.linalg.solve(hessian, 1e4 * BENDS.T @ BENDS @ np.asarray(x))
    np.testing.assert_allclose(slope, exact, atol=0.01 * np.abs(exact).max())


def hidden(size):
    return op.Function(jnp.cumsum, size)


BLUR = op.Convolution(js.psf.box(3), (16, 16))
CHOICES = [
    (Gaussian(np.ones((16, 16)), BLUR), priors.TotalVariation(), None),
    (Gaussian(np.ones(120), DECAYS), priors.L1(), None),
    (Gaussian(np.ones(120), DECAYS), priors.L1() + priors.NonNegative(), "dense"),
    (Poisson(np.ones(120), DECAYS), priors.TotalVariation(), "dense"),
    (Gaussian(np.ones(2000), hidden(2000)), priors.Quadratic(), "dense"),
    (Gaussian(np.ones(2000), hidden(2000)), priors.L1(), "tabulated"),
    (Gaussian(np.ones(3000), hidden(3000)), priors.Quadratic(), "probed"),
]


@pytest.mark.parametrize(("likelihood", "prior", "expected"), CHOICES)
def test_the_preconditioner_is_chosen_from_shapes_alike_under_jit(likelihood, prior, expected):
    model, seen = js.Model(likelihood, prior), []
    jax.eval_shape(lambda traced: seen.append(traced.preconditioner()), model)
    assert seen == [model.preconditioner()] == [expected]


def test_the_choice_can_be_overridden_and_an_impossible_one_is_refused(key):
    model = js.Model(Gaussian(np.eye(16), BLUR, 0.1), priors.Quadratic(1.0))
    power = np.abs(np.fft.fft2(js.psf.box(3), (16, 16))) ** 2
    exact = np.sqrt(np.mean(1 / (power / 0.01 + 1)))
    np.testing.assert_allclose(js.sample(key, model, condition="dense").std, exact, rtol=1e-4)
    with pytest.raises(ValueError, match="has a dense form"):
        js.sample(key, model, js.samplers.myula(), condition="dense")
    with pytest.raises(ValueError, match="only ADMM"):
        js.solve_map(model, js.solvers.FISTA(), condition="dense")
    with pytest.raises(ValueError, match="'dense', 'tabulated', 'probed'"):
        js.solve_map(model, condition="svd")


def batch_of_problems():
    """Each has its own matrix, so that every factorisation is batched."""

    def study(key, forward):
        y = forward @ PEAK + 0.01 * jax.random.normal(key, (120,))
        prior = priors.Sum(a=priors.Quadratic(operator=BENDS), b=priors.Quadratic(10.0))
        fit = js.estimate(key, js.Model(Gaussian(y, forward), prior))
        bounded = js.Model(fit.model.likelihood, fit.model.prior + priors.NonNegative())
        posterior = js.sample(key, fit.model, steps=50)
        return fit.params["theta"], posterior.std[0], js.solve_map(bounded).value[25]

    keys = jax.random.split(jax.random.key(0), 48)
    matrices = jnp.asarray(DECAYS[None] ** np.linspace(0.8, 1.2, 48)[:, None, None])
    batched = jax.jit(jax.vmap(study))
    for _ in range(5):
        found = jax.block_until_ready(batched(keys, matrices))
    np.testing.assert_allclose([rows[7] for rows in found], study(keys[7], matrices[7]), rtol=0.01)


@slow
def test_batched_factorisations_agree_with_single_ones_and_block_no_threads():
    # In a process of its own, which can be killed, and which takes back all the cores.
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(os.cpu_count()))
from tests.models.test_dense import batch_of_problems
batch_of_problems()
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=300
    )
