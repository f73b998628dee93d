import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsapg as js
from jaxsapg import likelihoods, priors

Y = np.array([1.0, 3.0, -2.0, 0.0])


def test_unknowns_are_named_by_the_shortest_distinct_ending():
    model = js.Model(likelihoods.Gaussian(Y), priors.TotalVariation() + priors.L1())
    assert model.unknowns == ("sigma", "l1.theta", "total_variation.theta")
    assert model.given(**{"l1.theta": 2.0}).unknowns == ("sigma", "theta")


def test_the_log_density_is_a_plain_function_for_other_libraries():
    model = js.Model(likelihoods.Gaussian(Y, sigma=0.5), priors.Quadratic(2.0))
    loss = jax.jit(jax.value_and_grad(lambda x: -model.log_density(x)))
    found = optimize.minimize(
        lambda x: jax.tree.map(np.float64, loss(x)), np.zeros(4), jac=True, method="CG"
    )
    np.testing.assert_allclose(found.x, Y * 4 / 6, atol=1e-3)


def test_the_log_density_has_a_gradient_where_the_signal_is_flat():
    model = js.Model(likelihoods.Gaussian(np.zeros((2, 2)), sigma=1.0), priors.TotalVariation(1.0))
    np.testing.assert_array_equal(jax.grad(model.log_density)(jnp.ones((2, 2))), -1)


def test_weights_and_levels_broadcast_along_the_last_axes(rng):
    x, y, row = rng.normal(size=(2, 4)), rng.normal(size=(2, 4)), np.arange(1.0, 5)
    prior = priors.L1(1.0, weights=row) + priors.Quadratic(1.0, mean=row, weights=row)
    expected = np.sum((x - y) ** 2 / row**2 / 2 + row * np.abs(x) + row * (x - row) ** 2 / 2)
    model = js.Model(likelihoods.Gaussian(y, sigma=row), prior)
    assert model.energy(x) == pytest.approx(expected, rel=1e-5)
    assert js.solve_map(model).converged


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Unknown([[1.0, 2.0], [2.0, 1.0]], scale="positive_definite"), "eigenvalues"),
        (lambda: js.Unknown([[1.0, 0.5], [0.0, 1.0]], scale="positive_definite"), "symmetric"),
        (lambda: js.Unknown(np.ones(3), scale="positive_definite"), "square matrix"),
        (lambda: js.Unknown(js.operators.Identity(3)), "no arrays"),
        (lambda: js.operators.Convolution(js.Unknown(), 8), "kernel needs a starting value"),
        (
            lambda: js.Model(likelihoods.Gaussian(Y, sigma=1), priors.Sum()).energy(Y[:, None]),
            "x has shape",
        ),
        (lambda: priors.Box(js.Unknown(1.0)), "cannot be Unknown"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
