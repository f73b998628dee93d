"""Each check must catch a part with one thing wrong. Elsewhere the library's own parts pass."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsapg import likelihoods, operators, priors, samplers, solvers, testing
from jaxsapg.operators import Gram

pytestmark = pytest.mark.heavy


def broken(kind, **methods):
    return type("Broken", (kind,), methods)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"adjoint": lambda self, y: self(y)}, "adjoint"),
        ({"__call__": lambda self, x: jnp.abs(x)}, "not linear"),
        ({"gram": lambda self: Gram(8.5, exact=False)}, "gram is no upper bound"),
        ({"gram": lambda self: Gram(9.0)}, "exact=False"),
        ({"matrix_rank": lambda self: 5}, "matrix_rank is 5, and should be 6"),
        ({"is_orthogonal": True}, "is_orthogonal"),
    ],
)
def test_a_wrong_operator(methods, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_operator(broken(operators.Convolution, **methods)([1.0, 2.0], 6))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"loss_grad": lambda self, u: 1.05 * (u - self.y)}, "grad"),
        ({"loss_curvature": lambda self: Gram(0.98, exact=False)}, "no upper bound"),
        ({"loss_prox": lambda self, u, step: (u + self.y) / 2}, "loss_prox"),
    ],
)
def test_a_wrong_likelihood(methods, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_likelihood(broken(likelihoods.Gaussian, **methods)(np.arange(5.0), sigma=1.0))


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_wrong_proximal_map(factor):
    def prox(u, t):
        return u - jnp.clip(u, -factor * t, factor * t)

    with pytest.raises(AssertionError, match="not the minimiser"):
        testing.check_prior(priors.Custom(lambda u: jnp.sum(jnp.abs(u)), prox, 1.0), (20,))


def test_a_wrong_curvature_of_a_prior():
    with pytest.raises(AssertionError, match="no upper bound"):
        testing.check_prior(priors.Denoiser(lambda x: x / 2, 1.0, lipschitz=0.45), (5,))


def test_a_log_normaliser_that_misses_the_null_space():
    wrong = broken(priors.TotalVariation, mean_energy=lambda self, shape: 10)
    with pytest.raises(AssertionError, match="sampling gives"):
        testing.check_log_normaliser(wrong, 2.0, (10,))


def test_a_biased_sampler_passes_only_if_that_is_allowed():
    with pytest.raises(AssertionError, match="covariance of the draws is off"):
        testing.check_sampler(samplers.myula(factor=0.15))
    testing.check_sampler(samplers.myula(factor=0.15), bias=0.1)


def test_a_solver_that_forgets_the_prior():
    class DataOnly(solvers.Solver):
        def step(self, model, x, done):
            move = model.likelihood.grad(x) / model.likelihood.curvature().largest
            return x - move, jnp.std(move)

    with pytest.raises(AssertionError, match="not the minimiser"):
        testing.check_solver(DataOnly())


def test_a_large_part_is_refused():
    with pytest.raises(ValueError, match="too large"):
        testing.check_operator(operators.Identity((512, 512)))
