import jax
import numpy as np
import pytest
from scipy import ndimage, optimize
from skimage.data import camera

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, selection

SHAPE, SIGMA = (64, 64), 0.3
RNG = np.random.default_rng(0)
PSFS = [js.psf.gaussian(width) for width in (0.9, 1.0, 1.1)]
TRUTH = RNG.normal(0, 2, SHAPE)
Y = ndimage.convolve(TRUTH, PSFS[1], mode="wrap") + SIGMA * RNG.standard_normal(SHAPE)
POWER, GAIN = np.abs(np.fft.fft2(Y, norm="ortho")) ** 2, np.abs(np.fft.fft2(PSFS[1], SHAPE)) ** 2


def ridge(psf=PSFS[1], theta=None):
    return js.Model(
        likelihoods.Gaussian(Y, operators.Convolution(psf, SHAPE), SIGMA), priors.Quadratic(theta)
    )


def passed(theta):
    return GAIN / (GAIN + theta * SIGMA**2)


def misfit(theta):
    return np.sum(POWER * (1 - passed(theta)) ** 2) / SIGMA**2


def size(theta):
    return np.sum(POWER * GAIN / (GAIN + theta * SIGMA**2) ** 2) / 2


def log_evidence(theta, psf=PSFS[1]):
    variance = SIGMA**2 + np.abs(np.fft.fft2(psf, SHAPE)) ** 2 / theta
    return -np.sum(np.log(variance) + POWER / variance) / 2


def least(function):
    return optimize.minimize_scalar(function, bounds=(0.01, 3)).x


def corner():
    logs = np.linspace(-7, 3, 600)
    u, v = (
        np.gradient(np.log([f(t) for t in np.exp(logs)]) * k, logs)
        for f, k in ((misfit, 0.5), (size, 1))
    )
    return np.exp(
        logs[
            np.argmax((u * np.gradient(v, logs) - v * np.gradient(u, logs)) / (u**2 + v**2) ** 1.5)
        ]
    )


SURE = least(lambda t: misfit(t) + 2 * passed(t).sum())
RULES = {
    "discrepancy": (
        selection.discrepancy(),
        optimize.brentq(lambda t: misfit(t) - Y.size, 0.01, 10),
        0.03,
    ),
    "sure": (selection.sure(), SURE, 0.12),
    "sugar": (selection.sugar(), SURE, 0.12),
    "gcv": (selection.gcv(), least(lambda t: misfit(t) / (Y.size - passed(t).sum()) ** 2), 0.12),
    "l_curve": (selection.l_curve(25), corner(), 0.15),
    "joint_map": (
        selection.joint_map(rate=3000),
        optimize.brentq(lambda t: t * (size(t) + 3000) - Y.size / 2, 0.01, 2),
        0.02,
    ),
    "marginal_map": (
        selection.marginal_map(500, 3000),
        optimize.brentq(lambda t: t * (size(t) + 3000) - Y.size / 2 - 500, 0.01, 2),
        0.02,
    ),
    "marginal_likelihood": (
        selection.marginal_likelihood(),
        least(lambda t: -log_evidence(t)),
        0.01,
    ),
    "oracle": (selection.oracle(TRUTH), 0.25, 0.15),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_each_rule_matches_its_closed_form_on_ridge_regression(name, key):
    rule, expected, tolerance = RULES[name]
    found = selection.select(key, ridge(), rule, tolerance=1e-4)
    assert found.converged
    assert found.params["theta"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(("rule", "count"), [(selection.joint_map, 4), (selection.marginal_map, 5)])
def test_a_hyperprior_counts_exactly_on_few_data(rule, count, key):
    # With so little noise x̂ = y, and θ = (d + shape − 1) / (‖y‖₁ + rate), or one more above.
    model = js.Model(likelihoods.Gaussian([1.0, -2.0, 3.0], sigma=1e-2), priors.L1())
    found = selection.select(key, model, rule(shape=2, rate=4))
    assert found.params["theta"] == pytest.approx(count / 10, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_sugar_is_not_misled_by_the_derivative_of_a_loose_solver(seed):
    # Here the first zero of that derivative is at three to eight times the risk's minimiser.
    truth, psf = camera()[100:164:2, 200:264:2].astype(float), js.psf.box(5)
    y = ndimage.convolve(truth, psf, mode="wrap")
    y += 2 * np.random.default_rng(seed).standard_normal(y.shape)
    operator = operators.Convolution(psf, y.shape) @ operators.HaarFrame(y.shape, 2).T
    model = js.Model(likelihoods.Gaussian(y, operator, 2.0), priors.L1(js.Unknown(0.1)))
    found, expected = (
        selection.select(jax.random.key(0), model, rule, tolerance=5e-3)
        for rule in (selection.sugar(), selection.sure())
    )
    assert found.converged
    assert found.params["theta"] == pytest.approx(float(expected.params["theta"]), rel=0.2)


def test_a_rule_with_no_answer_says_so(key):
    assert selection.select(key, ridge(), selection.discrepancy(1e3)).status == js.Status.on_bound


@pytest.mark.slow
@pytest.mark.heavy
def test_the_evidence_matches_the_closed_form_within_its_error(key):
    models = [ridge(psf, theta) for psf, theta in zip(PSFS, (0.35, 0.25, 0.2), strict=True)]
    exact = np.array(
        [log_evidence(float(m.prior.theta), psf) for m, psf in zip(models, PSFS, strict=True)]
    )
    runs = [selection.compare(k, models, steps=150) for k in jax.random.split(key, 8)]
    assert all(found.best == exact.argmax() for found in runs)
    others = exact < exact.max()
    gaps = np.array([found.scores - exact + exact.max() for found in runs])[:, others]
    # An error also holds half the difference of two passes, which doubles the variance.
    error = np.sqrt(np.mean([found.errors[others] ** 2 for found in runs]) / 2)
    assert np.all(np.abs(gaps.mean(0)) < 3 * error / np.sqrt(len(runs)))
    # The logarithm of a root mean square of n values has the standard error 1/√(2n).
    assert abs(np.log(np.sqrt(np.mean(gaps**2)) / error)) < 3 / np.sqrt(2 * gaps.size)


def test_the_residual_rule_ranks_by_the_likelihood_of_the_map_estimate(key):
    found = selection.compare(key, [ridge(theta=0.5), ridge(theta=0.25)], "residual")
    assert found.best == 1
    assert found.scores[0] == pytest.approx((misfit(0.25) - misfit(0.5)) / 2, rel=0.01)


def test_evidences_under_different_priors_are_refused(key):
    with pytest.raises(ValueError, match="one kind of prior"):
        selection.compare(key, [ridge(theta=1.0), js.Model(ridge().likelihood, priors.L1(1.0))])


@pytest.mark.parametrize(
    "name",
    ["discrepancy", "oracle", "joint_map"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("gcv", "sugar", "l_curve")],
)
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_each_rule_keeps_to_the_bounds_and_says_so(name, side, key):
    rule, free, _ = RULES[name]
    bound = 3 * free if side == "lower" else free / 3
    found = selection.select(key, ridge(theta=js.Unknown(**{side: bound})), rule, tolerance=1e-4)
    assert found.status == js.Status.on_bound
    assert (found.params["theta"] / bound) ** (1 if side == "lower" else -1) > 0.9999


def test_a_minimum_just_inside_a_bound_is_found(key):
    model = ridge(theta=js.Unknown(0.02, upper=0.33))
    found = selection.select(key, model, selection.oracle(TRUTH), tolerance=1e-4)
    assert found.converged and found.params["theta"] == pytest.approx(0.25, rel=0.15)


def test_a_plateau_is_crossed_and_is_never_an_optimum(key, rng):
    truth = rng.laplace(size=2000) * (rng.random(2000) < 0.2)
    y = truth + rng.normal(0, 0.5, 2000)
    model = js.Model(likelihoods.Gaussian(y, sigma=0.5), priors.L1(js.Unknown(500.0)))
    best = optimize.minimize_scalar(
        lambda t: np.sum((y - y.clip(-t / 4, t / 4) - truth) ** 2), bounds=(0.1, 10)
    )
    found = selection.select(key, model, selection.oracle(truth))
    assert found.converged and found.params["theta"] == pytest.approx(best.x, rel=0.1)
    assert selection.select(key, model, selection.oracle(0 * y)).status == js.Status.on_bound


@pytest.mark.parametrize(
    "pair",
    [
        (priors.Quadratic(4.0), priors.Quadratic(1.0, weights=4.0)),
        [priors.L1(1.0, operators.Convolution([[tap]], SHAPE)) for tap in (1.0, 2.0)],
        [priors.L1(1.0, operators.Mask(level < Y)) for level in (0, 1)],
        [priors.TotalGeneralisedVariation(1.0, ratio=ratio) for ratio in (1, 2)],
    ],
    ids=["weights", "kernel", "mask", "ratio"],
)
def test_evidences_are_refused_where_log_z_differs_by_an_unknown_constant(pair, key):
    with pytest.raises(ValueError, match="no closed form"):
        selection.compare(key, [js.Model(ridge().likelihood, prior) for prior in pair])


@pytest.mark.slow
def test_evidences_from_a_frozen_chain_say_so(key):
    found = selection.compare(
        key, [ridge(theta=0.2), ridge(theta=0.3)], sampler=js.samplers.myula(factor=1e-6)
    )
    assert found.status == js.Status.unmixed
