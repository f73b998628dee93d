"""The table of time-lapses."""

import itertools

from experiments.tables.cells import Table, fixed
from experiments.tables.stored import stored


def simulated() -> Table:
    cases = stored("time_lapse").results["cases"]
    groups = [list(g) for _, g in itertools.groupby(cases, lambda c: (c["sigma"], c["width"]))]
    blurs = (f", blur of {g[0]['width']:g}" * bool(g[0]["width"]) for g in groups)
    labels = (f"σ = {g[0]['sigma']:g}{blur}" for g, blur in zip(groups, blurs, strict=True))
    table: Table = [["pixels a frame", *labels]]
    for row in zip(*groups, strict=True):
        cells = (" / ".join(fixed(c[n]) for n in ("apart", "together", "best")) for c in row)
        table.append([f"{row[0]['speed']:g}{', of a disk' * (row[0]['kind'] == 'disk')}", *cells])
    return table
