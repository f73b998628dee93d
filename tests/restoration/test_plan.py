"""Plans, their pure runs, and methods of one's own."""

import dataclasses
import inspect
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage
from scipy import ndimage

import jaxsapg as js
from jaxsapg.cli import _arguments
from jaxsapg.restoration._findings import KINDS
from jaxsapg.restoration._methods._risk import nearest_minimum
from tests.surface import _flags
from tests.truth import PSF, filtered_noise, mse_db, photograph

Y, TRUTH = photograph()
SCENE = skimage.data.camera()[100:148, 200:248].astype(float)
STARS = np.zeros(SCENE.shape)
STARS[[10, 30, 40], [40, 12, 33]] = 3e3, 1e4, 800


def test_restore_is_a_plan_and_its_run():
    plan, out = js.restoration.plan(Y, psf=PSF), js.restore(Y, psf=PSF, seed=3)
    run = plan.run(jax.random.key(3), Y.copy())
    np.testing.assert_allclose(run.image, out.image, atol=1e-4)
    assert (run.theta, run.sigma, run.converged) == pytest.approx((out.theta, out.sigma, True))
    assert re.search(r"blur +5×5 kernel\n.*\n +noise +white noise", repr(plan))


@pytest.mark.parametrize("kind", ["white", "blurred", "photon", "correlated"])
def test_the_level_of_a_new_image_is_found(kind, rng):
    scene = skimage.data.camera()[::4, ::4].astype(float)
    scene = ndimage.gaussian_filter(scene, 1.5)

    def record(truth, factor):
        if kind == "photon":
            return factor**2 * rng.poisson(truth / factor**2)
        white = rng.standard_normal(truth.shape)
        return truth + 8 * factor * (
            filtered_noise(rng, truth.shape) if kind == "correlated" else white
        )

    psf = js.psf.gaussian(1.5) if kind == "blurred" else None
    first, other = record(scene, 1), record(scene.T[::-1], 2)
    detector = js.noise.measure(first, psf=psf)
    assert kind in detector.kind or kind == "blurred"
    level = jax.jit(lambda y: js.noise.level(y, detector, psf=psf))
    assert level(other) / level(first) == pytest.approx(2, rel=0.1)
    assert level(other) == pytest.approx(js.noise.level(other, detector, psf=psf), rel=0.01)


RECORDINGS = {
    "tv": (
        lambda rng, s: ndimage.convolve(SCENE, PSF) + 2 * s * rng.normal(size=SCENE.shape),
        {"psf": PSF},
    ),
    "photons": (lambda rng, s: 4.0 * s * rng.poisson(SCENE / (4 * s)), {"patches_above": 1024}),
    "outliers": (
        lambda rng, s: (
            SCENE + 5 * s * rng.normal(size=SCENE.shape) + 150 * (rng.random(SCENE.shape) < 0.03)
        ),
        {"noise": "impulsive"},
    ),
    "points": (
        lambda rng, s: ndimage.convolve(STARS, PSF) + 3 * s * rng.normal(size=SCENE.shape),
        {"psf": PSF, "prior": "points", "uncertainty": True},
    ),
    "auto": (lambda rng, s: SCENE + 15 * s * rng.normal(size=SCENE.shape), {"prior": "auto"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_batch_gets_what_each_image_gets_alone(name, key, rng):
    record, options = RECORDINGS[name]
    ys, keys = np.stack([record(rng, s) for s in (1, 1.5)]), jax.random.split(key)
    plan = js.restoration.plan(ys[0], **options)
    batch, alone = jax.vmap(plan.run)(keys, ys), plan.run(keys[1], ys[1])
    assert batch.converged.all() and batch.sigma[1] > 1.1 * batch.sigma[0]
    assert (batch.theta[1], batch.sigma[1]) == pytest.approx((alone.theta, alone.sigma), rel=0.03)
    assert np.std(batch.image[1] - alone.image) < 0.05 * alone.sigma
    assert alone.std is None or batch.std[1].sum() == pytest.approx(alone.std.sum(), rel=0.03)


@pytest.mark.slow
@pytest.mark.heavy
def test_many_runs_side_by_side_do_not_block_on_their_factorisations(key, rng, monkeypatch):
    """As on an accelerator, where a batch does not take its images in turn."""
    truth = SCENE[:24, :24]
    ys = truth + 15 * rng.standard_normal((24, *truth.shape))
    with monkeypatch.context() as patched:
        patched.setattr(jax, "default_backend", lambda: "gpu")
        plan = js.restoration.plan(ys[0], prior="learned")
    run = jax.jit(jax.vmap(plan.run))
    for seed in range(3):
        out = run(jax.random.split(jax.random.fold_in(key, seed), len(ys)), ys)
        assert out.converged.all() and mse_db(out.image, truth) < mse_db(ys, truth) - 4


def test_a_run_never_passes_nan_in_silence(key):
    plan, spoilt = js.restoration.plan(Y, sigma=2, theta=0.1), np.where(Y > 200, np.nan, Y)
    assert not jax.jit(plan.run)(key, spoilt).converged
    for y in (spoilt, np.ma.masked_greater(Y, 200)):
        with pytest.raises(ValueError, match="mask is fixed"):
            plan.run(key, y)


def test_a_plan_is_not_changed_with_the_array_that_it_was_made_from(key):
    y = Y.copy()
    plan = js.restoration.plan(y, psf=PSF, theta=0.05)
    before = plan.run(key, y).sigma
    y *= 2
    assert plan.run(key, y).sigma == pytest.approx(2 * before, rel=1e-3)


def test_what_a_plan_cannot_do_is_named(key):
    with pytest.raises(ValueError, match="vmap"):
        js.restoration.plan(Y).run(key, np.stack([Y, Y]))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(js.restoration.plan)(Y)
    with pytest.raises(TypeError, match="takes no tile"):
        js.restoration.plan(Y, tile=32)
    with pytest.raises(ValueError, match="constant"):
        js.restoration.plan(0 * Y)


@pytest.mark.parametrize("eager", [True, False])
@pytest.mark.parametrize(
    ("least", "found"), [(0.2, 0.2), (3.4, 3.4), (-1.7, -1.7), (9, 5), (-9, -3)]
)
def test_the_search_for_the_least_risk_finds_a_parabolas(eager, least, found):
    point, is_inside = nearest_minimum(lambda at: (at - least) ** 2.0, -3, 5, eager)
    assert point == pytest.approx(found, abs=1e-5) and is_inside == (least == found)


class Shrinkage(js.restoration.Method):
    def fit(self, key, problem):
        return js.restoration.Parameters(problem.theta or 1 - problem.detector.sigma**2)

    def apply(self, problem, parameters):
        return js.restoration.Estimate(parameters.theta * jnp.asarray(problem.y))


def test_a_method_of_ones_own_gets_standardised_data_and_is_reported(key, rng):
    y = 100 + 5 * rng.standard_normal(Y.shape)
    out = js.restore(y, prior=Shrinkage(), sigma=4, uncertainty=True)
    np.testing.assert_allclose(out.image, y.mean() + (1 - 16 / y.var()) * (y - y.mean()), rtol=1e-6)
    assert out.priors == {"Shrinkage": 1} and out.model is None and np.all(out.std > 0)
    assert "the method Shrinkage" in js.report.render(out, "noise")
    plan = js.restoration.plan(y, prior=Shrinkage(), sigma=4, theta=0.5)
    assert jax.jit(plan.run)(key, y).image.std() == pytest.approx(y.std() / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("fit", "apply", "error", "message"),
    [
        (1.5, None, TypeError, "result of `fit`"),
        (None, lambda y: y, TypeError, "result of `apply`"),
        (None, lambda y: js.restoration.Estimate(y, True), TypeError, "Status.converged"),
        (None, lambda y: js.restoration.Estimate(y[1:]), ValueError, "keep the frame"),
        (None, lambda y: js.restoration.Estimate(y * np.nan), FloatingPointError, "'Faulty'"),
    ],
)
def test_the_faults_of_a_method_are_named(fit, apply, error, message):
    class Faulty(js.restoration.Method):
        def fit(self, key, problem):
            return fit or js.restoration.Parameters(1.0)

        def apply(self, problem, parameters):
            return apply(problem.y)

    with pytest.raises(error, match=message):
        js.restore(Y, prior=Faulty(), sigma=2, refine=False)
    with pytest.raises(TypeError, match="Faulty itself; call it"):
        js.restore(Y, prior=Faulty)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_model_has_the_image_as_its_map_estimate(noise, rng, tmp_path):
    y, options = (Y, {}) if noise == "gaussian" else (rng.poisson(Y.clip(0) + 9), {"background": 9})
    out = js.restore(y, psf=PSF, noise=noise, **options)
    x = js.solve_map(out.model).value
    # `restore` stops before the frame has converged, which shows in the outermost pixels.
    assert np.std((out.to_image(x) - out.image)[4:-4, 4:-4]) < 0.05 * out.sigma
    assert abs(np.mean(out.to_image(x) - out.image)) < 0.01 * out.sigma
    np.testing.assert_allclose(out.to_image(0 * x + 1, is_spread=True), y.std(), rtol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(out)).to_image(x), out.to_image(x))
    js.io.save(tmp_path / "out.npz", out)
    with pytest.raises(ValueError, match="no model"):
        js.io.load(tmp_path / "out.npz").result.to_image(x)


def test_a_result_of_an_earlier_format_gets_findings_from_its_warnings():
    stored = js.io.load(Path(__file__).parents[1] / "stored/5/restoration.npz").result
    warned = dataclasses.replace(stored, misfit="poor", warnings=("poor", "other"))
    assert [each.code for each in warned.findings] == ["earlier_misfit", "earlier_warning"]


def test_findings_say_what_to_try_and_are_stored(tmp_path):
    with pytest.warns(js.RestorationWarning):
        out = js.restore(np.where(np.arange(72) < 9, -9999, Y), psf=PSF, sigma=0.5, theta=1.0)
    assert [(each.code, each.severity, each.flag) for each in out.findings] == [
        ("no_data_value", "note", "--mask"),
        ("residual_not_white", "warning", "--sigma"),
    ]
    assert {each.message for each in out.findings} == set(out.warnings)
    js.io.save(tmp_path / "out.npz", out)
    assert js.io.load(tmp_path / "out.npz").result.findings == out.findings


def test_each_kind_of_finding_names_a_real_argument_and_is_in_the_manual():
    flags = {each.split()[-1] for each in _flags(_arguments.parser())}
    arguments = inspect.signature(js.restore).parameters
    manual = (Path(__file__).parents[2] / "docs/troubleshooting.md").read_text("utf-8")
    for code, (severity, argument, _) in KINDS.items():
        flag = js.restoration.Finding(code, severity, "", argument).flag
        assert argument is None or (argument in arguments and flag in {*flags, None})
        assert (flag is None) == (argument in (None, "operator"))
        assert f"`{code}`" in manual
