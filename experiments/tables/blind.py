"""The tables of blind deconvolution."""

from typing import Any

import numpy as np

from experiments.tables.cells import Table, count, fixed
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


def simulated() -> Table:
    header = ["blur", "input", '`"blind"`', "true PSF", "median loss", "within 3 dB"]
    table: Table = [[*header, "below the input", "of those, with a finding"]]
    run = stored("blind")
    groups = {kind: run.cases(kind=kind) for kind in dict.fromkeys(run.settings["blurs"])}
    groups["all"] = [case for cases in groups.values() for case in cases]
    for label, cases in groups.items():
        losses = np.array([case["known"] - case["blind"] for case in cases])
        harmed = [bool(case["findings"]) for case in cases if case["blind"] < case["input"]]
        means = (_mean(cases, name) for name in ("input", "blind", "known"))
        figures = [fixed(np.median(losses)), count(losses <= 3), str(len(harmed)), str(sum(harmed))]
        table.append([label, *means, *figures])
    return table


def sharp() -> Table:
    cases = stored("blind").cases(kind="sharp")
    losses = np.array([case["known"] - case["blind"] for case in cases])
    return [
        ["with `no_blur`", "within 0.3 dB of `restore` with no PSF", "worst loss, dB"],
        [
            count(["no_blur" in case["findings"] for case in cases]),
            count(losses <= 0.3),
            fixed(losses.max()),
        ],
    ]


def costs() -> Table:
    seconds = stored("blind_real").results["seconds"]
    table: Table = [
        ["picture", "other arguments", "seconds", "peak GB"],
        ["255×255", '`prior="auto"`', fixed(seconds["first"], 0), ""],
        ["the same, once compiled", "", fixed(seconds["again"], 0), ""],
    ]
    for row in stored("blind").results["large"]:
        options = ", ".join(f'`{name}="{value}"`' for name, value in row["options"].items())
        figures = fixed(row["seconds"], 0), fixed(row["peak_gb"], 1)
        table.append(["×".join(map(str, row["shape"])), options, *figures])
    return table
