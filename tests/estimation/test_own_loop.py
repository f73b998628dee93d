"""SAPG's single steps, and a loop assembled from the score and an Optax chain."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsapg as js
from jaxsapg import estimation, likelihoods, priors, samplers

Y = np.random.default_rng(0).normal(0, 2, 500)
GAUSSIAN = js.Model(likelihoods.Gaussian(Y, sigma=0.5), priors.Quadratic())
GRADIENT = {"theta": jnp.array(6.0)}


def denoising(y):
    return js.Model(likelihoods.Gaussian(y, sigma=0.5), priors.TotalVariation())


def test_estimate_takes_the_very_steps_of_sapg(key):
    algorithm = estimation.sapg(GAUSSIAN)

    def step(carry, _):
        key, subkey = jax.random.split(carry[0])
        state, info = algorithm.step(subkey, carry[1])
        return (key, state), (state.params, info.score)

    _, (params, scores) = jax.lax.scan(step, (key, algorithm.init(key)), length=40)
    trace = js.estimate(key, GAUSSIAN, stop=estimation.Never(), max_steps=40).trace
    chex.assert_trees_all_close(params, trace.params, rtol=1e-4)
    chex.assert_trees_all_close(scores, trace.score, atol=0.01)


def test_the_score_and_the_information_are_those_of_the_joint_density():
    model, x = js.Model(likelihoods.Gaussian(Y), priors.Quadratic()), jnp.asarray(Y / 2)
    arguments = model, {"theta": 3.0, "sigma": 2.0}, samplers.proximal_mala(), samplers.State(x)
    expected = {"theta": 250 - 3 * x @ x / 2, "sigma": np.sum((Y - x) ** 2) / 4 - 500}
    chex.assert_trees_all_close(estimation.score(*arguments), expected, rtol=1e-5)
    assert estimation.information(*arguments) == {"theta": 250, "sigma": 1000}
    with pytest.raises(ValueError, match="a value for each"):
        estimation.score(model, {"theta": 3.0}, *arguments[2:])
    both = js.Model(likelihoods.Gaussian(Y, sigma=1.0), priors.L1() + priors.Quadratic(1.0))
    with pytest.raises(ValueError, match="second chain"):
        estimation.score(both, {"theta": 3.0}, *arguments[2:])


@pytest.mark.slow
def test_a_loop_written_by_hand_agrees_with_estimate_under_jit_and_vmap(key, rng):
    sampler = samplers.preconditioned()
    optimizer = optax.chain(estimation.scale_by_information(), optax.clip(0.5), optax.sgd(0.2))

    def by_hand(key, y):
        model, start = denoising(y), {"theta": jnp.zeros(())}

        def step(carry, key):
            point, optimizer_state, chain = carry
            params = jax.tree.map(jnp.exp, point)
            chain = sampler.step(key, model.given(**params), chain)
            at = model, params, sampler, chain
            gradient = jax.tree.map(jnp.negative, estimation.score(*at))
            updates, optimizer_state = optimizer.update(
                gradient, optimizer_state, information=estimation.information(*at)
            )
            return (optax.apply_updates(point, updates), optimizer_state, chain), params["theta"]

        first = start, optimizer.init(start), sampler.init(model.given(theta=1.0))
        return jax.lax.scan(step, first, jax.random.split(key, 2000))[1][1000:].mean()

    y, keys = rng.laplace(size=(24, 24)).cumsum(1), jax.random.split(key, 16)
    own = jax.jit(jax.vmap(by_hand, (0, None)))(keys, y)
    fits = jax.jit(jax.vmap(lambda key: js.estimate(key, denoising(y))))(keys)
    errors = np.hypot(own.std(), fits.monte_carlo_error["theta"].mean()) / 4
    assert abs(own.mean() - fits.params["theta"].mean()) < 3.5 * errors < 0.003 * own.mean()


@pytest.mark.parametrize(
    ("transform", "extra", "expected"),
    [
        (estimation.scale_by_information(), {"information": {"theta": 3.0}}, 2),
        (estimation.scale_by_size(), {"size": 12}, 0.5),
        (estimation.exact_maximisation(), {"information": {"theta": 3.0}}, -np.log(3)),
        (estimation.scale_by_hessian(), {"information": {"theta": 12.0}}, 0.5),
        (estimation.project({"theta": 0.0}, {"theta": 2.0}), {"params": {"theta": 0.5}}, 1.5),
    ],
)
def test_a_transform_works_in_a_plain_chain_and_names_what_it_lacks(transform, extra, expected):
    chain = optax.chain(transform, estimation.scale_by_name({}), estimation.clip_relative(9.0))
    state = chain.init(GRADIENT)
    assert chain.update(GRADIENT, state, **extra)[0]["theta"] == pytest.approx(expected)
    with pytest.raises(TypeError, match=rf"needs update\(gradient, state, {next(iter(extra))}="):
        chain.update(GRADIENT, state)


def test_newtons_step_follows_the_hessian_downhill_and_no_further_than_a_unit():
    def step(hessian, gradient):
        transform, ones = estimation.scale_by_hessian(), {"a": jnp.ones(2)}
        extra = {"information": ones, "hessian": jnp.array(hessian)}
        return transform.update({"a": jnp.array(gradient)}, transform.init(ones), **extra)[0]["a"]

    np.testing.assert_allclose(step([[2.0, 1], [1, 2]], [0.3, 0]), [0.2, -0.1], rtol=1e-5)
    np.testing.assert_allclose(step([[-2.0, 0], [0, 1e-3]], [0.3, 5]), [0.15, 1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
def test_another_length_or_tolerance_compiles_nothing(key, compilations):
    known, options = GAUSSIAN.given(theta=0.3), {"intervals": True, "keep_samples": True}
    js.estimate(key, GAUSSIAN, max_steps=50)
    js.sample(key, known, steps=100, **options)
    compilations.clear()
    fit = js.estimate(key, GAUSSIAN, max_steps=9000, stop=estimation.Settled(0.001))
    posterior = js.sample(key, known, steps=9000, burn_in=77, **options)
    assert not compilations
    assert fit.trace.step.shape == (3000,) and posterior.burn_in_traces["squared_jump"].size == 77
    # The draws fill two chunks, which meet inside a batch.
    np.testing.assert_allclose(posterior.samples[0].mean(0), posterior.mean, atol=1e-4)
    whole = jax.jit(lambda: js.sample(key, known, steps=9000, burn_in=77))()
    np.testing.assert_allclose(whole.log_density, posterior.log_density, rtol=1e-4)
