import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def examples(page):
    if page.suffix == ".ipynb":
        cells = json.loads(page.read_text("utf-8"))["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "docs").rglob("*.ipynb")),
]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert "js" in names


def test_each_own_model_example_is_under_25_lines():
    assert [len(example.splitlines()) < 25 for example in examples(ROOT / "docs/own-model.md")] == [
        True
    ] * 3


def test_the_docs_name_only_configs_that_exist_and_leave_none_out():
    named = set(
        re.findall(r"configs/(\w+)\.toml", "".join(page.read_text("utf-8") for page in PAGES))
    )
    assert named - {"NAME"} == {path.stem for path in (ROOT / "configs").glob("*.toml")}
