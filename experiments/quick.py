"""python -m experiments.quick CONFIG ...: keep the figures of each study's `--quick` form.

The tests compare with them, so a change of the library that outdates a stored study is noticed.
"""

import argparse
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, as_json
from experiments.config import UserError, load

FOLDER = Path(__file__).with_name("results") / "quick"
_SEEDS = 5
# Two runs differ by √2 spreads, and a spread from five seeds is itself uncertain by a third.
_SPREADS = 4.0
# What another processor's rounding may do to a figure that no seed changes.
_ROUNDING, _NEGLIGIBLE = 2e-3, 1e-4
# Times and memory belong to the machine. A standard error from a few runs has a long tail, which
# five seeds do not measure; the mean that it belongs to is compared.
_LEFT_OUT = re.compile(r"second|speed_up|peak_gb$|/error$")


def figures_in(summary: Any, name: str = "") -> Iterator[tuple[str, float]]:
    """Each number under its path, apart from times, memory and standard errors."""
    if isinstance(summary, dict | list):
        for key, item in summary.items() if isinstance(summary, dict) else enumerate(summary):
            yield from figures_in(item, f"{name}/{key}".lstrip("/"))
    elif type(summary) in (int, float) and not _LEFT_OUT.search(name):
        yield name, summary


def moved(config: Path, summary: Any) -> dict[str, tuple[float, float]]:
    """The stored and the new value of each figure that moved beyond its Monte Carlo error."""
    stored = json.loads((FOLDER / f"{config.stem}.json").read_text("utf-8"))
    found = dict(figures_in(summary))
    return {
        name: (value, new)
        for name, (value, spread) in stored.items()
        if not abs((new := found.get(name, np.nan)) - value)
        <= _SPREADS * spread + _ROUNDING * abs(value) + _NEGLIGIBLE
    }


def _measured(config: Path) -> dict[str, list[float]]:
    """Each figure at the config's seed, and its standard deviation over that and the next ones."""
    study, settings = load(config, quick=True, overrides=[])
    runs = []
    for seed in range(settings.seed, settings.seed + _SEEDS):
        with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
            warnings.simplefilter("ignore", js.SamplingWarning)
            results = study.run(settings.model_copy(update={"seed": seed}), Bench(Path(out), None))
        runs.append(dict(figures_in(json.loads(as_json(results["summary"])))))
    columns = {name: [run[name] for run in runs if name in run] for name in runs[0]}
    return {
        name: [float(f"{values[0]:.6g}"), float(f"{np.std(values, ddof=1):.2g}")]
        for name, values in columns.items()
        if len(values) == _SEEDS
    }


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.quick",
        description=f"Run the --quick form of each study with {_SEEDS} seeds; keep its figures.",
    )
    parser.add_argument("configs", type=Path, nargs="+", help="TOML files")
    try:
        for config in parser.parse_args(arguments).configs:
            rows = (f" {json.dumps(name)}: {pair}" for name, pair in _measured(config).items())
            text = "{\n" + ",\n".join(rows) + "\n}\n"
            FOLDER.mkdir(exist_ok=True)
            (FOLDER / f"{config.stem}.json").write_text(text, "utf-8")
            print(f"kept the quick figures of {config.stem}", flush=True)
            jax.clear_caches()
    except (UserError, OSError) as error:
        print(f"experiments.quick: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
