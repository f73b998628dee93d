"""What people write first works, or is refused with its cause."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg import priors
from jaxsapg.likelihoods import Gaussian, Poisson

IMAGE, SMALL = Gaussian(np.ones((8, 8)), sigma=1.0), (4, 4)
DIFFERENCES, SQUARES = np.diff(np.eye(6), axis=0), np.arange(6.0) ** 2


@pytest.mark.parametrize(
    "prior",
    [
        priors.Quadratic(operator=op.Gradient(SMALL)),
        priors.L1(1.0, op.Wavelet(SMALL, "haar", 1)),
        priors.Custom(jnp.sum, lambda u, t: u - t, operator=op.Identity(SMALL)),
        priors.TotalVariation() + priors.Sum(inner=priors.GroupL1(operator=op.Hessian(SMALL))),
        priors.Quadratic(mean=np.ones(SMALL)),
        priors.Quadratic(weights=js.Unknown(np.ones(SMALL))),
        priors.L1(labels=np.eye(4, dtype=int)),
        priors.L1(weights=np.ones(SMALL)),
        priors.Box(np.zeros(SMALL)),
    ],
)
def test_a_prior_of_another_shape_is_refused_with_both_shapes(prior):
    with pytest.raises(ValueError, match=r"\(4, 4\).*\(8, 8\)"):
        js.Model(IMAGE, prior)


def test_other_parts_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match="length 1 along the axis 0"):
        js.Model(IMAGE, priors.GroupL1(weights=np.ones((8, 8))))
    with pytest.raises(ValueError, match=r"gain has shape \(6, 1\)"):
        Poisson(SQUARES, gain=np.ones((6, 1)))
    with pytest.raises(TypeError, match="spacing"):
        priors.TotalVariation(spacing=(js.Unknown(1.0), 1.0))


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
def test_a_plain_matrix_serves_as_any_operator(kind):
    model = js.Model(
        Gaussian(SQUARES, kind(np.eye(6)), 1.0), priors.Quadratic(2, kind(DIFFERENCES))
    )
    exact = np.linalg.solve(np.eye(6) + 2 * DIFFERENCES.T @ DIFFERENCES, SQUARES)
    np.testing.assert_allclose(js.solve_map(model).value, exact, atol=0.01)
    assert priors.L1(2.0, kind(DIFFERENCES)).energy(SQUARES) == 50


def test_a_plain_matrix_combines_with_operators_but_a_kernel_is_not_taken_for_one():
    twice, x = 2 * op.Identity(6), jnp.asarray(SQUARES)
    np.testing.assert_allclose((DIFFERENCES @ twice)(x), 2 * np.diff(x))
    np.testing.assert_allclose((twice @ DIFFERENCES.T)(x[:5]), 2 * DIFFERENCES.T @ x[:5])
    np.testing.assert_allclose((np.eye(6) + twice - np.eye(6) / 2)(x), 2.5 * x)
    np.testing.assert_allclose(op.Stack(np.eye(6), twice)(x), [x, 2 * x])
    np.testing.assert_allclose(op.Tabulated(DIFFERENCES)(x), np.diff(x))
    for kernel in (js.psf.box(3), np.ones((8, 8))):
        with pytest.raises(ValueError, match="Convolution"):
            Gaussian(np.ones((8, 8)), kernel)


def test_priors_can_be_summed_and_take_a_single_pixel():
    prior = sum([priors.L1(1.0), priors.Quadratic(1.0), priors.HessianNorm(1.0)])
    model = js.Model(Gaussian([[5.0]], sigma=1.0), prior)
    assert js.solve_map(model).value == pytest.approx(2, abs=0.01)


def test_a_known_parameter_can_be_given_another_value():
    prior = priors.Sum(a=priors.L1(1.0), b=priors.Quadratic(2.0))
    model = js.Model(Gaussian(SQUARES), prior).given(sigma=1.0).given(sigma=3.0, **{"b.theta": 4})
    assert model.likelihood.sigma == 3 and model.prior.parts["b"].theta == 4
    with pytest.raises(ValueError, match=r"several .*a\.theta.*b\.theta"):
        model.given(theta=1.0)
    with pytest.raises(ValueError, match=r"sigma has shape \(2,\)"):
        model.given(sigma=[1.0, 2.0])


@pytest.mark.slow
def test_the_shares_of_a_mixture_are_found_on_their_simplex(key, rng):
    counts = np.array([600, 300, 100])

    def log_joint(x, y, shares):
        return jnp.sum(y * jnp.log(shares["shares"])) - x @ x / 2

    unknown = {"shares": js.Unknown(np.full(3, 1 / 3), scale="simplex")}
    model = js.LatentModel(log_joint, counts, unknown, np.zeros(2))
    fit, exact = js.estimate(key, model, standard_errors=True), counts / 1000
    assert fit.converged
    np.testing.assert_allclose(fit.params["shares"], exact, rtol=2e-3)
    np.testing.assert_allclose(fit.trace.params["shares"].sum(1), 1, rtol=1e-5)
    np.testing.assert_allclose(
        fit.standard_error["shares"], (exact * (1 - exact) / 1e3) ** 0.5, 0.03
    )
    with pytest.raises(ValueError, match="add up to 3"):
        js.Unknown(np.ones(3), scale="simplex")


@pytest.mark.slow
@pytest.mark.heavy
def test_each_region_gets_its_own_weight(key, rng):
    # On a line the differences are independent, so with little noise each weight has a closed form.
    labels = np.arange(600) // 100
    y = np.cumsum(rng.laplace(size=600) * np.array([1, 2, 1, 3, 1, 2])[labels])
    prior = priors.L1(operator=op.Gradient(600), labels=labels)
    model, sampler = js.Model(Gaussian(y, sigma=0.05), prior), js.estimation.unsmoothed().sampler
    fit = js.estimate(key, model, sampler=sampler, max_steps=60_000)
    exact = np.bincount(labels[:-1]) / np.bincount(labels[:-1], np.abs(np.diff(y)))
    gaps = np.abs(fit.params["theta"] - exact)
    assert np.all(gaps < 4 * fit.monte_carlo_error["theta"] + 0.01 * exact)
    assert np.all(gaps < 0.1 * exact)


def test_selection_names_its_limit_under_a_transformation(key):
    model = js.Model(Gaussian(SQUARES, sigma=1.0), priors.L1())
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: js.selection.select(key, model, js.selection.sure()))()
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.vmap(lambda key: js.selection.compare(key, [model] * 2))(key[None])


@pytest.mark.slow
def test_a_study_is_saved_whole_and_a_loaded_batch_is_used_like_a_fresh_one(key, tmp_path):
    model, path = js.Model(Gaussian(SQUARES, sigma=1.0), priors.Quadratic()), tmp_path / "a.npz"
    pair = collections.namedtuple("pair", "map posterior")

    def study(key):
        fit = js.estimate(key, model, max_steps=50)
        posterior = js.sample(key, fit.model, steps=200, intervals=True)
        return {"fit": fit, "rest": {0.5: pair(js.solve_map(fit.model), posterior)}}

    fresh = js.replicate(study, jax.random.split(key, 3))
    js.io.save(path, fresh)
    loaded, rest = js.io.load(path).result, fresh["rest"][0.5]
    np.testing.assert_array_equal(loaded["rest"][0.5].map.value, rest.map.value)
    intervals = jax.vmap(lambda posterior: posterior.interval())
    chex.assert_trees_all_close(intervals(loaded["rest"][0.5].posterior), intervals(rest.posterior))

    js.io.save(path, loaded["fit"])
    second = jax.tree.map(lambda rows: rows[1], js.io.load(path, model=model).result)
    assert repr(second) == repr(jax.tree.map(lambda rows: rows[1], fresh["fit"]))
    np.testing.assert_allclose(js.solve_map(second.model).value, rest.map.value[1], rtol=1e-4)
