import contextlib
import pickle

import chex
import jax
import numpy as np
import optax
import pytest

import jaxsapg as js
from jaxsapg import estimation, likelihoods, priors
from jaxsapg._storage import checkpoint

Y = np.random.default_rng(0).normal(0, 2, 500)
MODEL = js.Model(likelihoods.Gaussian(Y, sigma=0.5), priors.Quadratic())
EXACT = 1 / (np.mean(Y**2) - 0.25)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.chain(estimation.scale_by_information(), optax.sgd(0.3)), 3),
        optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau(0.5, 10, min_scale=0.05)),
    ],
    ids=["multi steps", "plateau"],
)
def test_optax_wrappers_reach_the_maximiser(optimizer, key):
    fit = js.estimate(key, MODEL, optimizer=optimizer)
    assert fit.converged
    assert fit.params["theta"] == pytest.approx(EXACT, rel=0.01)


def test_a_line_search_is_refused_with_the_reason(key):
    with pytest.raises(ValueError, match="only noisy gradients"):
        js.estimate(key, MODEL, optimizer=optax.lbfgs())


def test_a_fit_can_be_pickled_but_is_no_model(key):
    fit = pickle.loads(pickle.dumps(js.estimate(key, MODEL)))
    assert fit.converged and fit.sampler.factor == pytest.approx(1.8)
    np.testing.assert_allclose(js.solve_map(fit.model).value, Y / (1 + EXACT / 4), rtol=1e-3)
    for verb in (js.solve_map, lambda it: js.sample(key, it), lambda it: js.estimate(key, it)):
        with pytest.raises(TypeError, match=r"not Fit; pass its `\.model`"):
            verb(fit)


STAGED = js.Model(likelihoods.Gaussian(Y, sigma=js.Unknown(1.0, lower=0.3)), priors.Quadratic(0.3))


@pytest.mark.parametrize(
    ("model", "recipe"),
    [(MODEL, None), pytest.param(STAGED, estimation.published(gain=1.0), marks=pytest.mark.slow)],
    ids=["default", "in stages"],
)
def test_an_interrupted_run_resumes_bit_for_bit(model, recipe, key, tmp_path, monkeypatch, capsys):
    def run(key=key, **options):
        return js.estimate(key, model, recipe, max_steps=200, **options)

    whole, path, write = run(progress=True), tmp_path / "run.npz", checkpoint.write_archive
    assert "estimating" in capsys.readouterr().err
    chex.assert_trees_all_close(whole.params, run().params, rtol=1e-4)
    saved = []

    def write_and_stop(path, header, arrays):
        write(path, header, arrays)
        saved.append(header["done"])
        if len(saved) % 4 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "write_archive", write_and_stop)
    resumed = None
    while resumed is None:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = run(checkpoint=path, checkpoint_seconds=0)
    assert len(saved) > 4 and saved == sorted(set(saved))
    chex.assert_trees_all_equal(resumed, whole)
    for other in ({"key": jax.random.key(1)}, {"warmup": 7}):
        with pytest.raises(ValueError, match="another key, model or settings"):
            run(checkpoint=path, **other)
