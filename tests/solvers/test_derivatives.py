import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, solvers, testing
from tests.truth import assert_all_classes, circulant

SOLVERS = [solvers.ADMM(), solvers.FISTA()]


@pytest.mark.parametrize("solver", SOLVERS, ids=["admm", "fista"])
def test_each_solver_passes_the_check(solver):
    testing.check_solver(solver)
    assert_all_classes(solvers, solvers.Solver, SOLVERS)


def test_the_lasso_has_the_derivative_of_soft_thresholding():
    y = jnp.array([3.0, 0.0, 0.2, -2.0])

    def solved(y, theta):
        return js.solve_map(js.Model(likelihoods.Gaussian(y, sigma=0.5), priors.L1(theta))).value

    by_data, by_weight = jax.jacrev(solved, (0, 1))(y, 2.0)
    np.testing.assert_allclose(by_data, np.diag([1, 0, 0, 1]), atol=1e-4)
    np.testing.assert_allclose(by_weight, [-0.25, 0, 0, 0.25], atol=1e-4)


@pytest.mark.slow
def test_total_variation_moves_only_the_levels_of_its_flat_pieces(rng):
    kernel, aim = np.array([0.2, 0.5, 0.3]), rng.normal(size=12)
    blur = circulant(kernel, (12,))
    y = blur @ np.repeat([0.0, 6, 2], 4) + 0.3 * rng.standard_normal(12)

    def loss(y, theta, kernel):
        data = likelihoods.Gaussian(y, operators.Convolution(kernel, 12), 1.0)
        x = js.solve_map(js.Model(data, priors.TotalVariation(theta)), tolerance=1e-5).value
        return x @ aim, x

    (by_data, by_weight, by_kernel), x = jax.grad(loss, (0, 1, 2), has_aux=True)(y, 0.8, kernel)
    x = np.asarray(x, float)
    jumps = np.diff(x) * (np.abs(np.diff(x)) > 1e-3)
    pieces = np.eye(np.count_nonzero(jumps) + 1)[np.r_[0, np.cumsum(jumps != 0)]]
    assert 2 < pieces.shape[1] < 10
    pulled = pieces @ np.linalg.solve(pieces.T @ blur.T @ blur @ pieces, pieces.T @ aim)
    taps = [circulant(unit, (12,)) for unit in np.eye(3)]
    np.testing.assert_allclose(by_data, blur @ pulled, atol=2e-3)
    assert by_weight == pytest.approx(-np.sign(jumps) @ np.diff(pulled), abs=2e-3)
    np.testing.assert_allclose(
        by_kernel,
        [(y - blur @ x) @ tap @ pulled - (blur @ pulled) @ tap @ x for tap in taps],
        atol=1e-2,
    )


@pytest.mark.slow
def test_a_start_at_the_minimiser_keeps_the_first_and_second_derivatives(rng):
    blur, y = circulant(np.array([0.2, 0.5, 0.3]), (8,)), rng.normal(size=8)
    inverse = np.linalg.inv(blur.T @ blur + 0.02 * np.eye(8))
    exact, rough = inverse @ blur.T @ y, operators.Function(lambda x: blur @ x, 8)

    def first_entry(theta):
        model = js.Model(likelihoods.Gaussian(y, rough, 1.0), priors.Quadratic(theta))
        return js.solve_map(model, tolerance=1e-4, position=exact).value[0]

    for derivative in (jax.jacfwd, jax.jacrev):
        assert derivative(first_entry)(0.02) == pytest.approx(-(inverse @ exact)[0], rel=0.01)
    assert jax.hessian(first_entry)(0.02) == pytest.approx(
        2 * (inverse @ inverse @ exact)[0], rel=0.01
    )


@pytest.mark.slow
def test_a_tight_tolerance_under_photon_noise_matches_finite_differences(rng):
    y = np.kron(rng.uniform(1, 9, (2, 2)), np.ones((3, 3))) + 0.5 * rng.uniform(size=(6, 6))
    aim = rng.normal(size=y.shape)

    def loss(theta):
        data = likelihoods.Poisson(y, operators.Convolution(js.psf.gaussian(0.6), y.shape))
        model = js.Model(data, priors.TotalVariation(theta))
        return jnp.sum(aim * js.solve_map(model, tolerance=1e-9).value)

    with jax.enable_x64():
        slope = (loss(0.2502) - loss(0.2498)) / 4e-4
        assert jax.grad(loss)(0.25) == pytest.approx(float(slope), rel=2e-3)
