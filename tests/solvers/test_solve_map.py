import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, solvers
from tests.truth import circulant

RNG = np.random.default_rng(0)
N, KERNEL = 12, np.array([0.2, 0.5, 0.3])
H, D = circulant(KERNEL, (N,)), np.diff(np.eye(N), axis=0)
BLUR, SEEN = operators.Convolution(KERNEL, N), RNG.random(N) < 0.75
Y = RNG.poisson(H @ np.repeat([0.3, 6, 2], 4)).astype(float)
LEVELS = RNG.uniform(0.5, 2, N)


def minimum(smooth, rows, offsets, weights, bounds=(None, None)):
    """Of smooth(x) + Σ weights·|rows·x − offsets|, by SLSQP on the epigraph."""
    slack = np.eye(len(rows))
    epigraph = optimize.LinearConstraint(
        np.block([[-rows, slack], [rows, slack]]), np.r_[-offsets, offsets]
    )
    found = optimize.minimize(
        lambda v: smooth(v[:N]) + np.sum(weights * v[N:]),
        np.r_[np.ones(N), 10 * np.ones(len(rows))],
        method="SLSQP",
        constraints=epigraph,
        bounds=[bounds] * N + [(0, None)] * len(rows),
        options={"maxiter": 1000, "ftol": 1e-11},
    )
    return found.fun


def squares(x, weights=1.0):
    return np.sum(weights * (H @ x - Y) ** 2) / 2


def deviance(x):
    return np.sum(H @ x + 0.1 - Y - Y * np.log((H @ x + 0.1) / np.maximum(Y, 1)))


TV, JUMPS = priors.TotalVariation(0.5), (D, np.zeros(N - 1), 0.5)
CASES = {
    "blur": (likelihoods.Gaussian(Y, BLUR, 1.0), TV, (squares, *JUMPS)),
    "masked blur": (
        likelihoods.Gaussian(Y, operators.Mask(SEEN) @ BLUR, 1.0),
        TV,
        (lambda x: squares(x, SEEN), *JUMPS),
    ),
    "uneven noise": (
        likelihoods.Gaussian(Y, BLUR, LEVELS),
        TV,
        (lambda x: squares(x, LEVELS**-2), *JUMPS),
    ),
    "lasso by function": (
        likelihoods.Gaussian(Y, operators.Function(lambda x: H @ x, N), 1.0),
        priors.L1(0.5),
        (squares, np.eye(N), np.zeros(N), 0.5),
    ),
    "box": (likelihoods.Gaussian(Y, BLUR, 1.0), TV + priors.Box(1, 4), (squares, *JUMPS, (1, 4))),
    "poisson": (likelihoods.Poisson(Y, BLUR, background=0.1), TV, (deviance, *JUMPS, (0, None))),
    "laplace": (
        likelihoods.Laplace(Y, BLUR, 1.0),
        TV,
        (
            lambda x: 0,
            np.r_[H, D],
            np.r_[Y, np.zeros(N - 1)],
            np.r_[np.ones(N), np.full(N - 1, 0.5)],
        ),
    ),
    "logistic": (
        likelihoods.Bernoulli(Y > 2, BLUR),
        TV,
        (lambda x: np.sum(np.logaddexp(0, H @ x) - (Y > 2) * (H @ x)), *JUMPS),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_map_estimate_has_the_least_energy(name):
    likelihood, prior, program = CASES[name]
    model = js.Model(likelihood, prior)
    solution = js.solve_map(model, tolerance=1e-5)
    assert solution.converged
    assert model.energy(solution.value) == pytest.approx(minimum(*program), rel=2e-4)


@pytest.mark.parametrize("solver", [solvers.ADMM(), solvers.FISTA()])
def test_a_gaussian_model_gives_the_dense_solution(solver):
    model = js.Model(
        likelihoods.Gaussian(Y, BLUR, LEVELS), priors.Quadratic(0.3, operators.Gradient(N))
    )
    expected = np.linalg.solve(H.T * LEVELS**-2 @ H + 0.3 * D.T @ D, H.T @ (Y / LEVELS**2))
    np.testing.assert_allclose(
        js.solve_map(model, solver, tolerance=1e-5).value, expected, atol=2e-3
    )


def test_tv_denoising_is_scikit_images(rng):
    y = rng.normal(size=(12, 10))
    solution = js.solve_map(
        js.Model(likelihoods.Gaussian(y, sigma=0.5), priors.TotalVariation(1.2)), tolerance=1e-5
    )
    np.testing.assert_allclose(
        solution.value, denoise_tv_chambolle(y, 0.3, eps=1e-10, max_num_iter=5000), atol=3e-3
    )


def test_tgv_keeps_a_ramp_that_tv_breaks_into_stairs(rng):
    ramp = np.abs(np.linspace(-10, 10, 200))
    data = likelihoods.Gaussian(ramp + 0.3 * rng.standard_normal(200), sigma=0.3)
    tgv = priors.TotalGeneralisedVariation(10.0, 50.0)
    smooth, stairs = (
        js.solve_map(js.Model(data, p), tolerance=1e-4).value
        for p in (tgv, priors.TotalVariation(5.0))
    )
    np.testing.assert_allclose(smooth, tgv.prox(data.y, 0.09, iterations=5000), atol=0.03)
    assert np.std(smooth - ramp) < 0.6 * np.std(stairs - ramp)


def test_heavy_tailed_noise_ends_at_a_stationary_point():
    noise, prior = likelihoods.StudentT(Y, BLUR, 0.5), priors.Quadratic(0.3, operators.Gradient(N))
    x = js.solve_map(js.Model(noise, prior), tolerance=1e-5).value
    np.testing.assert_allclose(noise.grad(x) + 0.3 * D.T @ D @ x, 0, atol=2e-3)


def test_running_out_of_steps_is_reported():
    solution = js.solve_map(js.Model(*CASES["blur"][:2]), tolerance=1e-9, max_steps=5)
    assert solution.status == js.Status.max_steps
    assert "max_steps" in solution.message


@pytest.mark.parametrize("solver", [solvers.FISTA(), solvers.ADMM()], ids=["fista", "admm"])
def test_short_steps_pass_only_at_the_minimiser(solver, rng):
    def solved(matrix, x):
        operator = operators.Function(jax.tree_util.Partial(jnp.dot, jnp.asarray(matrix)), 40)
        model = js.Model(likelihoods.Gaussian(matrix @ x, operator, 1e-4), priors.L1(1.0))
        return js.solve_map(model, solver, max_steps=500, condition=False)

    # With all but 20 rows zero, only the weak prior can find the sparse signal.
    tall, sparse = rng.normal(size=(120, 40)) / 11, 1.0 * (np.arange(40) < 2)
    solution = solved(tall * (np.arange(120) < 20)[:, None], sparse)
    assert solution.status == js.Status.max_steps and np.abs(solution.value - sparse).max() > 0.1
    solution = solved(tall, sparse)
    assert solution.converged and np.abs(solution.value - sparse).max() < 1e-4


def test_a_misfit_loosens_the_tolerance_by_its_size_and_a_good_fit_does_not(rng):
    seen = rng.random((24, 24)) < 0.8
    blur = js.operators.Mask(seen) @ js.operators.Convolution(js.psf.box(3), seen.shape)
    prior = js.priors.TotalVariation(1.0) + js.priors.Box(0.0)
    residuals = {}
    for level in (5.0, -1.5):  # no scene above zero explains the second
        data = js.likelihoods.Gaussian(level + 0.1 * rng.standard_normal(seen.shape), blur, 0.2)
        plain, loose = (
            js.solve_map(
                js.Model(data, prior),
                js.solvers.ADMM(20.0, within_misfit=is_loose),  # so that both take the same steps
                tolerance=1e-9,
                max_steps=40,
                confirm=False,
                condition=False,
            ).residual
            for is_loose in (False, True)
        )
        residuals[level] = float(plain / loose)
    assert residuals[5.0] == pytest.approx(1, abs=0.01)
    # x still swings about its bound: once it is there, no residual is left to compare.
    assert residuals[-1.5] == pytest.approx(1.5 / 0.2, rel=0.2)
