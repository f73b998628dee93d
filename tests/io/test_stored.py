import dataclasses
import json
import shutil
import zipfile
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxsapg as js
from tests import runs_script
from tests.truth import PSF, photograph

# Written by the releases that introduced them, and never to be written again:
# every release must open them.
FORMAT_1 = Path(__file__).parents[1] / "stored" / "1"
FORMAT_2 = FORMAT_1.with_name("2")
FORMAT_3 = FORMAT_1.with_name("3")
RECORDS = ("noise", "readings")
UNKNOWN = runs_script.model()


def public(result):
    return {
        name: public(value) if dataclasses.is_dataclass(value) and name in RECORDS else value
        for name, value in vars(result).items()
        if name[0] != "_" and name != "model"
    }


def assert_same(first, second):
    assert jax.tree.structure(public(first)) == jax.tree.structure(public(second))
    jax.tree.map(np.testing.assert_array_equal, public(first), public(second))


def test_results_come_back_whole_with_their_seed_and_settings(key, tmp_path):
    fit = js.estimate(key, UNKNOWN)
    posterior = js.sample(key, fit.model, intervals=True, scales=[2], keep_samples=True)
    restoration = js.restore(photograph()[0], psf=PSF, seed=3)
    loaded = []
    for result in (fit, posterior, restoration):
        js.io.save(tmp_path / "result.npz", result)
        loaded.append(js.io.load(tmp_path / "result.npz", model=UNKNOWN))
        assert_same(loaded[-1].result, result)
        assert repr(loaded[-1].result) == repr(result)
        assert loaded[-1].versions["jaxsapg"] == js.__version__
    assert loaded[0].result.model.prior.theta == fit.params["theta"]
    assert loaded[0].settings["sampler"]["smoothing"]["knee"] == 1
    np.testing.assert_array_equal(loaded[1].seed, jax.random.key_data(key))
    np.testing.assert_allclose(loaded[1].result.interval(), posterior.interval())
    assert loaded[2].seed == 3


def test_results_of_format_1_still_open():
    fit, posterior, restoration = (
        js.io.load(FORMAT_1 / f"{name}.npz").result for name in ("fit", "posterior", "restoration")
    )
    assert fit.converged and fit.params["theta"] == pytest.approx(0.43076, abs=1e-5)
    assert fit.trace.trimmed().step[-1] == fit.steps
    lower, upper = posterior.interval()
    assert np.all((lower < posterior.mean) & (posterior.mean < upper))
    assert restoration.image.shape == (16, 16) and restoration.settings["prior"] == "tv"
    assert restoration.noise is None and len(restoration.plot().axes) >= 3


def test_a_restoration_of_format_2_still_opens():
    noise = js.io.load(FORMAT_2 / "restoration.npz").result.noise
    assert noise.kind == "correlated" and noise.correlation() == pytest.approx(0.6, abs=0.1)
    assert [axes.get_title() for axes in js.plots.noise(noise).axes] == [
        "Noise variance",
        "Correlation",
    ]


def test_results_of_format_3_still_open():
    fit, posterior = (js.io.load(FORMAT_3 / f"{name}.npz") for name in ("fit", "posterior"))
    assert fit.result.converged and fit.seed.tolist() == [0, 0] and fit.settings["warmup"] == 0
    assert np.all(posterior.result.interval()[0] < posterior.result.mean)


def test_results_of_format_5_still_open():
    mixture, restoration = (
        js.io.load(FORMAT_1.with_name("5") / f"{name}.npz").result
        for name in ("mixture", "restoration")
    )
    assert mixture.sides == (2, 2) and mixture.covariances[1, 0, 0] == 9
    assert sum(restoration.priors.values()) == pytest.approx(1)
    assert f"<td>{restoration.blend}</td>" in js.report.render(restoration, "stored")


@pytest.mark.parametrize("version", ["1", "3", "4"])
def test_earlier_chains_still_resume(version, tmp_path):
    path = shutil.copy(FORMAT_1.with_name(version) / "chain-checkpoint.npz", tmp_path)
    chex.assert_trees_all_close(
        runs_script.chain(checkpoint=path), runs_script.chain(), rtol=5e-3, atol=5e-3
    )


def test_an_estimate_of_format_3_still_resumes(tmp_path):
    path = shutil.copy(FORMAT_3 / "estimation-checkpoint.npz", tmp_path)
    fresh = runs_script.estimation(corrected=False)
    chex.assert_trees_all_close(runs_script.estimation(checkpoint=path), fresh, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize(
    ("version", "run"),
    [
        ("1", "study"),
        ("3", "study"),
        ("6", "study"),
        ("6", "default_estimation"),
        ("6", "default_chain"),
        ("6", "matrix_estimation"),
        ("6", "matrix_chain"),
    ],
)
def test_a_released_run_ends_with_the_defaults_that_it_began_with(version, run, tmp_path):
    name = f"{run.replace('_', '-')}-checkpoint.npz"
    path = shutil.copy(FORMAT_1.with_name(version) / name, tmp_path)
    released = np.load(FORMAT_1.with_name("6") / "uninterrupted.npz")
    for _ in range(2):  # the second time from the file as this release has rewritten it
        resumed = getattr(runs_script, run)(checkpoint=path)
        for field in set(resumed) - {"steps"}:
            np.testing.assert_allclose(resumed[field], released[f"{run}/{field}"], 5e-3, 5e-4)


@pytest.mark.slow
def test_a_released_study_of_whole_fits_and_posteriors_resumes(tmp_path):
    path = shutil.copy(FORMAT_1.with_name("6") / "results-checkpoint.npz", tmp_path)
    fits, posteriors = runs_script.whole_results(checkpoint=path)
    released = np.load(FORMAT_1.with_name("6") / "results-uninterrupted.npz")
    np.testing.assert_allclose(fits.params["theta"], released["theta"], 5e-3)
    np.testing.assert_allclose(posteriors.mean, released["mean"], atol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
def test_a_chain_that_began_before_format_6_goes_on_without_a_measured_preconditioner(tmp_path):
    path = shutil.copy(FORMAT_1.with_name("5") / "unstructured-chain-checkpoint.npz", tmp_path)
    fresh = runs_script.unstructured_chain(condition=False)
    for _ in range(2):  # the second time from the file as this release has rewritten it
        resumed = runs_script.unstructured_chain(checkpoint=path)
        np.testing.assert_allclose(resumed.mean, fresh.mean, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["5", "6"])
def test_a_run_resumes_although_the_singular_vectors_have_changed(version, tmp_path):
    name, path = "unstructured-estimation-checkpoint.npz", tmp_path / "run.npz"
    with (
        zipfile.ZipFile(FORMAT_1.with_name(version) / name) as old,
        zipfile.ZipFile(path, "w") as new,
    ):
        for member in old.namelist():
            with old.open(member) as source, new.open(member, "w") as target:
                if member.startswith(("basis", "coordinates")):
                    np.save(target, np.lib.format.read_array(source)[::-1])
                else:
                    target.write(source.read())
    fit = runs_script.unstructured_estimation(checkpoint=path)
    np.testing.assert_allclose(runs_script.pair_sums(fit.position), [0, 1, 4, 9], atol=0.05)
    assert fit.steps == 60 and np.ptp(np.log(fit.trace.params["theta"])) < 3


def test_a_newer_or_damaged_file_says_so(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.npz", "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="upgrade jaxsapg"):
        js.io.load(tmp_path / "new.npz")
    (tmp_path / "cut.npz").write_bytes((FORMAT_1 / "fit.npz").read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        js.io.load(tmp_path / "cut.npz")
