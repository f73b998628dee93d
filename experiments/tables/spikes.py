"""The tables of spike trains."""

from experiments.tables.cells import Table, fixed, percent
from experiments.tables.stored import stored

_HEIGHTS = {"exponential": "exponential, as in the prior", "even": "even from 0.5 to 1.5"}
# Version 0.3.2 with its defaults, scored alike.
_OASIS = {"set 5, developed on": 0.365, "set 6, unseen": 0.555}


def simulated() -> Table:
    header = [
        "heights",
        "error",
        "with the true parameters",
        "lasso",
        "median decay",
        "worst gap",
        "converged",
    ]
    table: Table = [[*header, "seconds, with compilation"]]
    for kind, row in stored("spikes").summary.items():
        errors = (fixed(row[name], 3) for name in ("error", "given", "lasso"))
        checks = fixed(row["median_decay"]), fixed(row["worst_gap"]), percent(row["converged"])
        table.append([_HEIGHTS[kind], *errors, *checks, fixed(row["seconds"], 0)])
    return table


def calcium() -> Table:
    pairs = zip(_OASIS.items(), stored("calcium").summary.values(), strict=True)
    rows = ([label, fixed(own, 3), fixed(oasis, 3)] for (label, oasis), own in pairs)
    return [["nine cells", "correlation", "OASIS"], *rows]
