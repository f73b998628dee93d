import json
import tomllib
from pathlib import Path

import pytest

from experiments.__main__ import main
from experiments.config import UserError, load

CONFIGS = sorted((Path(__file__).parents[1] / "configs").glob("*.toml"))
ONE_FOR_EACH_STUDY = {tomllib.loads(c.read_text("utf-8"))["study"]: c for c in reversed(CONFIGS)}


def refuse(constant):
    raise AssertionError(f"the results hold {constant}")


def assert_calibrated(summary):
    estimates, intervals = summary["estimates"], summary["intervals"]
    assert estimates["false"] == 0 and estimates["converged"] >= 0.8 * estimates["runs"]
    for level, covered in zip(summary["levels"], intervals["covered"], strict=True):
        pixels = 64 * intervals["converged"]
        assert covered == pytest.approx(level, abs=4 * (level * (1 - level) / pixels) ** 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize("config", ONE_FOR_EACH_STUDY.values(), ids=lambda path: path.stem)
def test_the_quick_form_of_each_study_gives_finite_results_and_a_figure(config, tmp_path):
    assert main([str(config), "--out", str(tmp_path), "--quick"]) == 0
    results = json.loads((tmp_path / "results.json").read_text(), parse_constant=refuse)["results"]
    assert results["summary"] and list(tmp_path.glob("*.png"))
    if config.stem == "calibration":
        assert_calibrated(results["summary"])


@pytest.mark.parametrize("quick", [False, True])
def test_every_config_suits_its_study(quick):
    for config in CONFIGS:
        study, settings = load(config, quick=quick, overrides=[])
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
