"""python -m experiments.tables [RESULTS.json ...]"""

import argparse
import importlib
import re
import sys
from pathlib import Path

from experiments.config import UserError
from experiments.tables.cells import markdown
from experiments.tables.stored import ROOT, store

# As in <!-- table: sapg.table_1 -->, which names a module here and a function of it.
_BLOCK = re.compile(r"(<!-- table: (\w+)\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
PAGES = [
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "README.md",
    ROOT / "experiments" / "README.md",
]


def refreshed(text: str) -> str:
    def filled(block: re.Match[str]) -> str:
        table = getattr(importlib.import_module(f"experiments.tables.{block[2]}"), block[3])()
        return f"{block[1]}\n{markdown(table)}\n{block[4]}"

    return _BLOCK.sub(filled, text)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.tables",
        description="Keep the results of full runs, and rewrite the manual's tables from them.",
    )
    parser.add_argument("results", type=Path, nargs="*", help="results.json files of new runs")
    try:
        for path in parser.parse_args(arguments).results:
            print(f"kept {path} as the results of {store(path)}")
        for page in PAGES:
            if (text := refreshed(before := page.read_text("utf-8"))) != before:
                page.write_text(text, "utf-8")
                print(f"rewrote {page.relative_to(ROOT)}")
    except (UserError, OSError) as error:
        print(f"experiments.tables: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
