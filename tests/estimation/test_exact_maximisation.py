import numpy as np
import pytest
from scipy import optimize, stats

import jaxsapg as js

EXACT, SIGMA = js.estimation.exact_maximisation(), 0.1
LABELS = np.arange(4000) % 2


@pytest.fixture
def y(rng):
    return rng.laplace(scale=np.where(LABELS, 0.5, 2.0)) + rng.normal(0, SIGMA, LABELS.shape)


@pytest.mark.parametrize(
    ("prior", "maximiser"),
    [
        (js.priors.L1(js.Unknown(7.0)), lambda x: 1 / np.abs(x).mean()),
        (js.priors.Quadratic(js.Unknown(7.0)), lambda x: 1 / np.mean(x**2)),
        (js.priors.L1(labels=LABELS), lambda x: 1 / np.abs(x).reshape(-1, 2).mean(0)),
    ],
)
def test_one_step_lands_on_the_maximiser_for_the_sample(key, y, prior, maximiser):
    model, x = js.Model(js.likelihoods.Gaussian(y, sigma=SIGMA), prior), 0.5 * y
    options = {"sampler": js.samplers.myula(), "stop": js.estimation.Never(), "max_steps": 20}
    fit = js.estimate(key, model, optimizer=EXACT, position=x, **options)
    np.testing.assert_allclose(fit.trace.params["theta"][0], maximiser(x), rtol=1e-4)


def test_it_settles_at_the_maximum_of_the_marginal_likelihood(key, y):
    def loss(theta, values):
        halves = (
            -sign * theta * values + stats.norm.logcdf(sign * values / SIGMA - theta * SIGMA)
            for sign in (1, -1)
        )
        return -np.sum(np.log(theta) + (theta * SIGMA) ** 2 / 2 + np.logaddexp(*halves))

    exact = [optimize.minimize_scalar(loss, bounds=(0.1, 9), args=(y[k::2],)).x for k in (0, 1)]
    model = js.Model(js.likelihoods.Gaussian(y, sigma=SIGMA), js.priors.L1(labels=LABELS))
    fit = js.estimate(key, model, optimizer=EXACT)
    assert fit.converged
    # Three times the tolerance of the stopping rule.
    np.testing.assert_allclose(fit.params["theta"], exact, rtol=0.009)
