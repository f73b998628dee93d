import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = sorted((ROOT / "docs").rglob("*.ipynb"))
MARKS = dict.fromkeys(("README", "own-model", "samplers"), pytest.mark.heavy)
INTERFACES = [page for page in PAGES if page.parent.name == "extending" and page.stem != "method"]


def run(page):
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=MARKS.get(page.stem, ()))
        for page in PAGES
        if examples(page) and page not in INTERFACES
    ],
    ids=lambda page: page.name,
)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "js" in run(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", INTERFACES, ids=lambda page: page.name)
def test_a_users_own_part_works_in_every_verb_under_jit_and_vmap(page, key):
    names = run(page)
    model, sampler, alone = names["model"], names.get("sampler"), names.get("fit")

    def study(key):
        fit = js.estimate(key, model, sampler=sampler, stop=names.get("stop"))
        posterior = js.sample(key, fit.model, sampler, steps=600)
        solution = js.solve_map(fit.model, names.get("solver"))
        gap = jnp.std(posterior.mean - solution.value) / jnp.mean(posterior.std)
        return fit.converged & posterior.converged & solution.converged, fit.params, gap

    converged, params, gaps = jax.jit(jax.vmap(study))(jax.random.split(key, 2))
    assert converged.all()
    assert np.all(gaps < 0.5)  # the mode of a log-concave law lies near its mean
    for name, value in (alone or js.estimate(key, model)).params.items():
        np.testing.assert_allclose(params[name], value, rtol=0.015)


@pytest.mark.parametrize("page", INTERFACES, ids=lambda page: page.name)
def test_each_interface_has_a_short_example_in_public_names(page):
    example = examples(page)[0]
    assert len(example.splitlines()) < 40
    assert not re.search(r"[. ]_[a-z]", example)


def test_each_own_model_example_is_under_25_lines():
    assert [len(example.splitlines()) < 25 for example in examples(ROOT / "docs/own-model.md")] == [
        True
    ] * 4


def test_the_docs_name_only_configs_that_exist_and_leave_none_out():
    text = "".join(page.read_text("utf-8") for page in [*PAGES, ROOT / "experiments/README.md"])
    named = set(re.findall(r"configs/(\w+)\.toml", text))
    assert named - {"NAME"} == {path.stem for path in (ROOT / "configs").glob("*.toml")}


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda page: page.stem)
def test_each_tutorial_is_stored_with_its_pictures(tutorial):
    text = tutorial.read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" in text and len(text) < 500_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "passes"),
    [
        ("print(6 * 7)", True),
        ("assert 6 * 7 == 41", False),
        ("import warnings; warnings.warn('42', type('SamplingWarning', (Warning,), {}))", False),
    ],
)
def test_the_docs_build_runs_a_tutorial_and_fails_if_that_does(code, passes, tmp_path):
    pytest.importorskip("mkdocs")
    notebooks = pytest.importorskip("nbformat").v4
    (tmp_path / "docs").mkdir()
    notebook = notebooks.new_notebook(cells=[notebooks.new_code_cell(code)])
    (tmp_path / "docs/one.ipynb").write_text(notebooks.writes(notebook))
    hook = json.dumps(str(ROOT / "docs/_tutorials.py"))
    (tmp_path / "mkdocs.yml").write_text(f"site_name: test\nhooks: [{hook}]")
    command = [sys.executable, "-m", "mkdocs", "build"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if passes:
        assert re.search(r">42\s*<", (tmp_path / "site/one/index.html").read_text())
    else:
        assert built.returncode and "the tutorial one.ipynb" in built.stdout + built.stderr
