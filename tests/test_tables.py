import json

import pytest

from experiments.__main__ import main as run_study
from experiments.tables import cells, stored
from experiments.tables.__main__ import PAGES, main, refreshed

KEPT = sorted(stored.FOLDER.glob("*/results.json"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_tables_are_those_of_the_stored_results(page):
    text = page.read_text("utf-8")
    assert refreshed(text) == text, "run: python -m experiments.tables"
    assert text.count("<!-- table") == text.count("<!-- end -->")


def test_each_stored_result_has_the_settings_of_its_config():
    assert KEPT
    for path in KEPT:
        config = stored.ROOT / "configs" / f"{path.parent.name}.toml"
        assert stored.is_run_of(config, json.loads(path.read_text("utf-8"))), f"run {config} again"


def test_a_table_that_was_edited_by_hand_is_written_again():
    text = "a\n<!-- table: langevin.skrock_tomography -->\n| 99 |\n<!-- end -->\nb"
    found = refreshed(text)
    assert "| 99 |" not in found and "(13,100)" in found
    assert found.startswith("a\n<!-- table") and found.endswith("<!-- end -->\nb")


def test_only_the_full_run_of_a_config_is_kept(tmp_path, monkeypatch, capsys):
    config, results = stored.ROOT / "configs/gaussian_targets.toml", tmp_path / "results.json"
    monkeypatch.setattr(stored, "FOLDER", tmp_path / "kept")
    run_study([str(config), "--out", str(tmp_path), "--set", "stages=3"])
    assert main([str(results)]) == 2 and "without --quick or --set" in capsys.readouterr().err
    assert main([str(config)]) == 2 and "not the results.json" in capsys.readouterr().err

    run_study([str(config), "--out", str(tmp_path)])
    assert stored.store(results) == "gaussian_targets"
    (full,), (kept,) = (
        summary.values()
        for summary in (
            json.loads(results.read_text())["results"]["summary"],
            stored.stored("gaussian_targets").summary,
        )
    )
    assert kept == pytest.approx(full, rel=1e-5)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0.00"),
        (-0.012345, "−0.0123"),
        (9.996, "10.0"),
        (13149, "13,100"),
        (9.996e-6, "1.00·10⁻⁵"),
    ],
)
def test_three_significant_figures(value, text):
    assert cells.figures(value) == text
