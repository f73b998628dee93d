"""The results that the manual shows, kept under the names of their configs."""

import functools
import json
import operator
from pathlib import Path
from typing import Any, NamedTuple

from experiments.config import UserError, load

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "experiments" / "results"
_DIGITS = 6


class Run(NamedTuple):
    settings: dict[str, Any]
    results: dict[str, Any]

    @property
    def summary(self) -> Any:
        return self.results["summary"]

    def rows(self, *path: str, **wanted: Any) -> list[dict[str, Any]]:
        """Those with the wanted values, of the list that the keys of `path` lead to."""
        rows = functools.reduce(operator.getitem, path, self.results)
        return [row for row in rows if wanted.items() <= row.items()]

    def cases(self, **wanted: Any) -> list[dict[str, Any]]:
        return self.rows("cases", **wanted)


def stored(name: str) -> Run:
    record = json.loads((FOLDER / name / "results.json").read_text("utf-8"))
    return Run(record["settings"], record["results"])


def is_run_of(config: Path, record: dict[str, Any]) -> bool:
    """Keys that the study has gained since then count as their defaults."""
    study, settings = load(config, quick=False, overrides=[])
    if study.__name__.rpartition(".")[2] != record["study"]:
        return False
    return study.Settings(**record["settings"]) == settings


def store(path: Path) -> str:
    """Keep a `results.json` if it is the full run of a config, and give that config's name."""
    try:
        text = path.read_text("utf-8")
        record = json.loads(text)
        configs = [c for c in sorted((ROOT / "configs").glob("*.toml")) if is_run_of(c, record)]
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is not the results.json of a study: {error!r}") from error
    if not configs:
        raise UserError(f"{path} has the settings of no config; run it without --quick or --set")
    rounded = json.loads(text, parse_float=lambda number: float(f"{float(number):.{_DIGITS}g}"))
    target = FOLDER / configs[0].stem / "results.json"
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(json.dumps(record | {"results": rounded["results"]}) + "\n", "utf-8")
    return configs[0].stem
