"""python -m experiments CONFIG --out DIR [--data DIR] [--quick] [--set KEY=VALUE ...]"""

import argparse
import os
import platform
import shutil
import sys
import time
import zlib
from pathlib import Path

import jax

import jaxsapg as js
from experiments.bench import Bench, as_json
from experiments.config import UserError, load


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments", description="Run a study; write results.json and figures."
    )
    parser.add_argument("config", type=Path, help="a TOML file, such as configs/tv_deblurring.toml")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument(
        "--data", type=Path, help="the folder of published data; see experiments/README.md"
    )
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key"
    )
    options = parser.parse_args(arguments)
    try:
        study, settings = load(options.config, quick=options.quick, overrides=options.set)
        options.out.mkdir(parents=True, exist_ok=True)
        # Named after the settings, so that only the same run resumes from it.
        unfinished = options.out / f"unfinished-{zlib.crc32(settings.model_dump_json().encode()):x}"
        resumed, started = any(unfinished.glob("*")), time.perf_counter()
        results = study.run(settings, Bench(options.out, options.data, unfinished))
    except (UserError, OSError) as error:
        print(f"experiments: {error}", file=sys.stderr)
        return 2
    record = {
        "format_version": 1,
        "study": study.__name__.rpartition(".")[2],
        "settings": settings.model_dump(),
        "versions": {"jaxsapg": js.__version__, "jax": jax.__version__},
        "machine": {
            "device": jax.default_backend(),
            "cores": os.cpu_count(),
            "type": platform.machine(),
        },
        "seconds": time.perf_counter() - started,
        # If so, those seconds are of the last part only.
        "resumed": resumed,
        "results": results,
    }
    (options.out / "results.json").write_text(as_json(record), encoding="utf-8")
    shutil.rmtree(unfinished, ignore_errors=True)
    print(as_json(results["summary"]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
