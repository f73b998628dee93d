"""Several data sets of one scene, and forward models that are not linear."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg.likelihoods import Gaussian, Magnitude, Nonlinear, Poisson, Sum, Transmission
from jaxsapg.priors import Quadratic
from tests.truth import circulant, maximiser

KERNEL = np.array([0.2, 0.5, 0.3])


def test_the_unknowns_of_a_sum_are_named_after_its_parts():
    first, second = Gaussian(np.ones(3)), Gaussian(np.zeros(3))
    assert js.Model(Sum(b=first, a=second), Quadratic()).unknowns == ("a.sigma", "b.sigma", "theta")
    names = js.Model(sum([first, second, first]), Quadratic(1.0)).unknowns
    assert names == ("gaussian.sigma", "gaussian_2.sigma", "gaussian_3.sigma")


@pytest.mark.slow
def test_each_data_set_gets_its_own_noise_level(key, rng):
    x, blur = rng.normal(size=200), circulant(KERNEL, (200,))
    matrix, counts = np.vstack([blur, np.eye(200)[::2]]), [200, 100]
    y = matrix @ x + rng.normal(0, np.repeat([0.2, 0.5], counts))

    def loss(theta, *sigmas):
        covariance = matrix @ matrix.T / theta + np.diag(np.repeat(sigmas, counts) ** 2)
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    soft, sparse = (
        Gaussian(y[:200], op.Convolution(KERNEL, 200)),
        Gaussian(y[200:], op.Downsample(200, 2)),
    )
    fit = js.estimate(key, js.Model(Sum(soft=soft, sparse=sparse), Quadratic()))
    assert fit.converged
    names = ("theta", "soft.sigma", "sparse.sigma")
    for name, exact in zip(names, maximiser(loss, [1.0, 0.2, 0.5]), strict=True):
        assert fit.params[name] == pytest.approx(exact, abs=4 * float(fit.monte_carlo_error[name]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sum", "transmission", "nonlinear"])
def test_the_map_estimate_is_scipys(kind, rng):
    blur, matrix, x = op.Convolution(KERNEL, 12), circulant(KERNEL, (12,)), rng.uniform(1, 3, 12)
    counts, y = rng.poisson(20 * np.exp(-matrix @ x)), x + rng.normal(0, 0.3, 12)
    likelihood, energy = {
        "sum": (
            Poisson(counts, blur) + Gaussian(y, blur, 0.3),
            lambda x: np.sum((z := matrix @ x) - counts * np.log(z) + (z - y) ** 2 / 0.18),
        ),
        "transmission": (
            Transmission(counts, blur, 20.0),
            lambda x: np.sum(20 * np.exp(-matrix @ x) + counts * (matrix @ x)),
        ),
        "nonlinear": (
            Nonlinear(Gaussian(y, blur, 0.3), jnp.exp, np.ones(12)),
            lambda x: np.sum((matrix @ np.exp(x) - y) ** 2) / 0.18,
        ),
    }[kind]
    bounds = [(1e-6 if kind == "sum" else None, None)] * 12
    exact = optimize.minimize(lambda x: energy(x) + x @ x, x / 2, bounds=bounds, tol=1e-12).x
    solution = js.solve_map(js.Model(likelihood, Quadratic(2.0)), tolerance=1e-4)
    assert solution.converged
    np.testing.assert_allclose(solution.value, exact, atol=2e-3)


@pytest.mark.slow
def test_a_complex_signal_is_retrieved_from_magnitudes_but_for_its_phase(key, rng):
    x = rng.normal(size=300) + 1j * rng.normal(size=300)
    masks = np.exp(2j * np.pi * rng.random((6, 300)))
    y = np.abs(np.abs(np.fft.fft(masks * x, norm="ortho")) + rng.normal(0, 0.05, masks.shape))
    fit = js.estimate(key, js.Model(Magnitude(y, op.MultiCoil(masks)), Quadratic()))
    # 1,200 more data than unknowns give σ within 2 %, and x is all but known.
    assert fit.converged and fit.params["sigma"] == pytest.approx(0.05, rel=0.08)
    assert fit.params["theta"] == pytest.approx(2 / np.mean(abs(x) ** 2), rel=0.02)
    found = np.asarray(js.solve_map(fit.model).value)
    aligned = found * np.sign(np.vdot(found, x))
    # Each of the 6 views sees half of each part, so the error of a part is about σ/√3.
    assert np.std(aligned - x) < 1.5 * 0.05 * np.sqrt(2 / 3)
