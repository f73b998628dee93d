import math

import numpy as np
import pytest
from scipy import interpolate, stats

import jaxsapg as js
from jaxsapg import samplers, testing
from jaxsapg.likelihoods import Gaussian
from jaxsapg.operators import Convolution, Mask


def test_a_baseline_is_the_natural_spline_through_its_knots(rng):
    y, x, knots = rng.normal(size=(2, 21)), rng.normal(size=(2, 21)), rng.normal(size=(2, 5))
    seen = y > -1
    data = Gaussian(y, Mask(seen), 0.7, background=knots, knot_spacing=(1, 6))
    curve = interpolate.make_interp_spline(np.arange(0, 21, 5), knots, bc_type="natural", axis=1)
    exact = stats.norm(x + curve(np.arange(21)), 0.7).logpdf(y)[seen].sum()
    assert -data.energy(x) - data.log_normaliser() == pytest.approx(exact, rel=1e-5)
    testing.check_likelihood(data)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [None, (math.inf, 30)])
def test_an_unknown_baseline_is_the_least_squares_one_under_a_white_prior(spacing, key, rng):
    y = rng.normal(size=(40, 31)) - 5 + np.linspace(0, 2, 31)
    data = Gaussian(y, sigma=0.9, background=js.Unknown(), knot_spacing=spacing)
    fit = js.estimate(key, js.Model(data, js.priors.Quadratic(4.0)))
    line = np.polyfit(np.arange(31), y.mean(0), 0 if spacing is None else 1)
    exact = np.polyval(line, np.arange(31))
    assert fit.converged
    error = abs(np.asarray(fit.model.likelihood.baseline()) - exact).max()
    assert error < 4 * fit.monte_carlo_error["background"].max() + 1e-3 < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda key, model: js.solve_map(model).value,
        lambda key, model: js.sample(key, model).mean,
        lambda key, model: js.sample(key, model, samplers.exact_gaussian()).mean,
        lambda key, model: js.sample(key, model, samplers.gibbs()).mean,
    ],
)
def test_each_algorithm_takes_a_baseline_from_the_data(run, key, rng):
    y, level = rng.normal(size=(2, 12))
    blur, prior = Convolution(np.array([0.2, 0.6, 0.2]), 12), js.priors.Quadratic(2.0)
    found = run(key, js.Model(Gaussian(y + level, blur, 0.5, background=level), prior))
    np.testing.assert_allclose(found, run(key, js.Model(Gaussian(y, blur, 0.5), prior)), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"knot_spacing": 5}, "pass background"),
        ({"background": js.Unknown(), "knot_spacing": 0}, "at least 1"),
        ({"background": np.ones(3)}, "background"),
        ({"background": np.nan}, "NaN"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        Gaussian(np.zeros(8), **options)
