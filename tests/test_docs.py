import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js

ROOT = Path(__file__).parents[1]


def examples(page):
    if page.suffix == ".ipynb":
        cells = json.loads(page.read_text("utf-8"))["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
    *sorted((ROOT / "docs").rglob("*.ipynb")),
]
MARKS = dict.fromkeys(("filters", "replicates", "own-model", "samplers"), pytest.mark.heavy)
# The small form samples for only a few steps.
SMALL_FORMS = {
    "gallery": {"= 256, 1500": "= 72, 8", "Settled(0.02)": "Settled(0.2)"},
    "instruments": {"= 192,": "= 64,", ', prior="auto", uncertainty=True': ""},
}
MARKS["gallery"] = pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
INTERFACES = [page for page in PAGES if page.parent.name == "extending" and page.stem != "method"]


def run(page):
    names = {}
    for example in examples(page):
        for full, small in SMALL_FORMS.get(page.stem, {}).items():
            example = example.replace(full, small)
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
    named = set(
        re.findall(r"configs/(\w+)\.toml", "".join(page.read_text("utf-8") for page in PAGES))
    )
    assert named - {"NAME"} == {path.stem for path in (ROOT / "configs").glob("*.toml")}
