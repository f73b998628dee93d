"""A run is known by what its caller gave, and by the values that its functions read."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsapg as js
from jaxsapg._storage import checkpoint
from jaxsapg.estimation import _setup

pytestmark = pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
MODEL = js.Model(js.likelihoods.Gaussian(np.arange(8.0), sigma=1.0), js.priors.L1())
SETTINGS, TABLE = types.SimpleNamespace(factor=1.0, folder="a"), {"factor": 1.0}


def times(factor, row):
    return factor * row


def by_attribute(row):
    return SETTINGS.factor * row


def by_helper(row):
    return by_key(row)


def by_key(row):
    return TABLE["factor"] * row


class Study:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, row):
        return self.factor * row


def setting(study):
    def with_factor(factor):
        SETTINGS.factor = TABLE["factor"] = factor
        SETTINGS.folder += "b"  # which no study reads
        return study

    return with_factor


@pytest.mark.parametrize(
    "study_for",
    [
        lambda factor: lambda row: factor * row,
        lambda factor: lambda row, factor=factor: factor * row,
        lambda factor: jax.tree_util.Partial(times, jnp.array(factor)),
        lambda factor: functools.partial(times, factor),
        lambda factor: jax.jit(lambda row: np.array([factor])[0] * row),
        lambda factor: (lambda row: row) if factor == 1 else (lambda row: 2 * row),
        Study,
        lambda factor: Study(factor).__call__,
        setting(by_attribute),
        setting(by_helper),
    ],
    ids=[
        "closure",
        "default",
        "arrays",
        "partial",
        "jit",
        "code",
        "object",
        "method",
        "attribute",
        "helper",
    ],
)
def test_a_sweep_gets_neither_the_code_nor_the_file_of_its_first_round(study_for, tmp_path):
    rows, path = np.arange(3.0), tmp_path / "study.npz"
    for _ in range(2):
        np.testing.assert_array_equal(js.replicate(study_for(1.0), rows, checkpoint=path), rows)
    np.testing.assert_array_equal(js.replicate(study_for(2.0), rows), 2 * rows)
    with pytest.raises(ValueError, match=r"study.* differs"):
        js.replicate(study_for(2.0), rows, checkpoint=path)


def test_a_statistic_that_reads_another_value_is_another_statistic(key, tmp_path):
    def run(**options):
        statistics, model = {"scaled": by_attribute}, MODEL.given(theta=1.0)
        return js.sample(key, model, steps=8, statistics=statistics, confirm=False, **options)

    setting(None)(1.0)
    first = run(checkpoint=tmp_path / "chain.npz")
    setting(None)(3.0)
    np.testing.assert_allclose(run().means["scaled"], 3 * first.mean, rtol=1e-4)
    with pytest.raises(ValueError, match=r"SETTINGS\.factor differs"):
        run(checkpoint=tmp_path / "chain.npz")


def test_another_learning_rate_is_refused(key, tmp_path):
    def run(rate):
        options = {"max_steps": 5, "stop": js.estimation.Never(), "optimizer": optax.sgd(rate)}
        js.estimate(key, MODEL, checkpoint=tmp_path / "fit.npz", **options)

    run(0.01)
    with pytest.raises(ValueError, match=r"optimizer.* differs"):
        run(0.02)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_settings_when_the_defaults_change(key, tmp_path, monkeypatch):
    whole, path, write = js.estimate(key, MODEL), tmp_path / "fit.npz", checkpoint.write_archive

    def write_and_stop(path, header, arrays):
        write(path, header, arrays)
        if header["done"]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(checkpoint, "write_archive", write_and_stop)
        js.estimate(key, MODEL, checkpoint=path, checkpoint_seconds=0)
    monkeypatch.setattr(_setup, "default_recipe", lambda _: js.estimation.published())
    resumed = js.estimate(key, MODEL, checkpoint=path)
    assert resumed.steps == whole.steps and resumed.params == whole.params
