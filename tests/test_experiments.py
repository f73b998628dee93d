import json
from pathlib import Path

import jax
import numpy as np
import pytest
import skimage

import jaxsapg as js
from experiments import quick
from experiments.__main__ import main
from experiments.bench import Bench
from experiments.config import UserError, load
from experiments.studies import gaussian_targets
from experiments.tables import stored
from tests import claims

ROOT = Path(__file__).parents[1]
CONFIGS = sorted((ROOT / "configs").glob("*.toml"))


def refuse(constant):
    raise AssertionError(f"the results hold {constant}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize(
    "config",
    [pytest.param(c, marks=[pytest.mark.heavy] * ("tgv_denoising_" in c.stem)) for c in CONFIGS],
    ids=lambda path: path.stem,
)
def test_each_quick_form_meets_its_studys_claim_and_draws_a_figure(config, tmp_path):
    assert main([str(config), "--out", str(tmp_path), "--quick"]) == 0
    record = json.loads((tmp_path / "results.json").read_text(), parse_constant=refuse)
    getattr(claims, record["study"])(record["results"]["summary"], record["settings"])
    if (stored.FOLDER / config.stem).exists():
        assert not quick.moved(config, record["results"]["summary"]), (
            f"run {config.name} again, and then: python -m experiments.quick configs/{config.name}"
        )
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".png"}


def test_a_quick_figure_may_move_by_its_spread_and_a_timing_by_any_amount(tmp_path, monkeypatch):
    monkeypatch.setattr(quick, "FOLDER", tmp_path)
    (tmp_path / "a.json").write_text('{"rows/0/theta": [10, 0.1], "steps": [30, 0]}')
    config = Path("a.toml")
    assert not quick.moved(config, {"rows": [{"theta": 10.3, "seconds": 9}], "steps": 30})
    assert set(quick.moved(config, {"rows": [{"theta": 10.5}]})) == {"rows/0/theta", "steps"}
    assert dict(quick.figures_in({"a": [1.5, "text", True], "median_seconds": 2})) == {"a/0": 1.5}


def test_an_interrupted_study_resumes_from_its_chains(tmp_path, monkeypatch):
    def chain(bench):
        model = js.Model(js.likelihoods.Gaussian(np.zeros(3), sigma=1.0), js.priors.Quadratic(1.0))
        return js.sample(jax.random.key(0), model, checkpoint=bench.checkpoint("a:1"))

    def interrupted(settings, bench):
        chain(bench)
        raise KeyboardInterrupt

    def listing(settings, bench):
        return {"summary": bench.checkpoint("a:1").exists()}

    arguments = [str(ROOT / "configs/gaussian_targets.toml"), "--out", str(tmp_path)]
    monkeypatch.setattr(gaussian_targets, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        main(arguments)
    monkeypatch.setattr(gaussian_targets, "run", listing)
    # Other settings do not see the chain, the same ones do, and it goes once they have finished.
    for extra, is_found in ((["--set", "stages=3"], False), ([], True), ([], False)):
        main(arguments + extra)
        record = json.loads((tmp_path / "results.json").read_text())
        assert record["results"]["summary"] is record["resumed"] is is_found


@pytest.mark.parametrize("workers", [1, 3])
def test_an_interrupted_study_runs_only_the_cases_that_are_left(workers, tmp_path):
    bench, done = Bench(tmp_path, None, tmp_path / "unfinished"), []

    def work(index, name, fails):
        if fails:
            raise KeyboardInterrupt
        done.append(name)
        return [{"name": name, "square": np.float32(index**2)}, {"pair": np.array([index, 1])}]

    with pytest.raises(KeyboardInterrupt):
        bench.each(work, [("a", False), ("b", False), ("c", True)], workers)
    rows = bench.each(work, [("a", False), ("b", False), ("c", False)], workers)
    assert sorted(done) == ["a", "b", "c"]
    assert rows[::2] == [{"name": n, "square": i**2} for i, n in enumerate("abc")]
    assert rows[1::2] == [{"pair": [i, 1]} for i in range(3)]


def test_an_image_can_be_reduced_before_it_is_cropped(tmp_path):
    whole = skimage.data.camera().reshape(128, 4, 128, 4).mean((1, 3))
    found = Bench(tmp_path, None).image("skimage:camera@4", 64)
    np.testing.assert_allclose(found, whole[32:96, 32:96])


@pytest.mark.parametrize("is_quick", [False, True])
def test_every_config_suits_its_study(is_quick):
    for config in CONFIGS:
        study, settings = load(config, quick=is_quick, overrides=[])
        assert isinstance(settings, study.Settings)


TEXT = 'study = "gaussian_targets"\n\ncondition_numbers = [10.5]\naccuracies = [0.1]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_as_people_save_them(encoding, tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    _, settings = load(tmp_path / "a.toml", quick=False, overrides=["stages=4"])
    assert (settings.condition_numbers, settings.stages) == ([10.5], 4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stage = 3", "did you mean 'stages'"),
        ('stages = "many"', "stages: Input should be a valid integer"),
        ("stages = 1,5", "decimals with a point"),
    ],
)
def test_a_mistake_in_a_config_is_named(line, message, tmp_path):
    (tmp_path / "a.toml").write_text(TEXT + line)
    with pytest.raises(UserError, match=message):
        load(tmp_path / "a.toml", quick=False, overrides=[])
