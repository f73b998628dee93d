"""The tables of blind deconvolution."""

from typing import Any

import numpy as np

from experiments.tables.cells import Table, fixed
from experiments.tables.stored import stored

# The mean PSNR of the results that Wen, Ying, Liu, Liu and Truong (2021) published, scored alike.
_PUBLISHED = {"scene1": "32.54", "scene2": "32.19"}


def _mean(cases: list[dict[str, Any]], name: str) -> str:
    return fixed(np.mean([case[name] for case in cases]))


def real() -> Table:
    header = ["eight shakes of", "input", '`"blind"`', "Wen et al.", "measured PSF", "least gain"]
    table: Table = [header]
    for scene, label in {"scene1": "scene 1, developed on", "scene2": "scene 2, unseen"}.items():
        cases = [c for c in stored("blind_real").cases() if c["image"].startswith(scene)]
        before, found, known = (_mean(cases, name) for name in ("input", "blind", "known"))
        least = min(case["blind"] - case["input"] for case in cases)
        table.append([label, before, found, _PUBLISHED[scene], known, fixed(least)])
    return table


def seconds() -> Table:
    times = stored("blind_real").results["seconds"]
    return [["first call", "again"], [fixed(times["first"], 0), fixed(times["again"], 0)]]
