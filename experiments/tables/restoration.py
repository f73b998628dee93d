"""The tables of our own tests of `restore`."""

from typing import Any

import numpy as np

from experiments.tables.cells import Table, count, fixed, percent, span, with_error
from experiments.tables.stored import stored

_SETS = {
    "phone": "crops from phones",
    "jpeg": "crops of JPEG photographs",
    "widefield": "widefield frames",
    "camera": "camera crops, ISO 1600 to 6400",
    "confocal": "confocal frames",
    "shake": "shaken photographs, measured PSFs",
}


def _column(cases: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([case[name] for case in cases if name in case])


def _gains(cases: list[dict[str, Any]], baseline: str) -> np.ndarray:
    return _column(cases, "restored") - _column(cases, baseline)


def _coverage(cases: list[dict[str, Any]]) -> str:
    shares = 100 * _column(cases, "coverage")
    return f"{fixed(shares.mean(), 0)} % ({span(shares, 0)})" if shares.size else "not measured"


def _spread(values: np.ndarray) -> str:
    return f"{fixed(np.median(values))} ({span(values, 2)})"


def real_measurements() -> Table:
    run = stored("real_data")
    table: Table = [["set", "seen in development", "input", '`"auto"`', '`"tv"`', "best weight"]]
    for name, label in _SETS.items():
        cases, columns = run.cases(set=name), ("input", "restored", "tv", "best_weight")
        seen = "no" if name in run.settings["only"] else "yes"
        table.append(
            [f"{len(cases)} {label}", seen, *(fixed(_column(cases, c).mean()) for c in columns)]
        )
    return table


def real_peers() -> Table:
    means = stored("real_peers").summary
    rows = (
        [name, fixed(means["bm3d"][name]), fixed(means["nl_means"][name])]
        for name in means["input"]
    )
    return [["set", "BM3D, given the spectrum", "non-local means, tuned for each image"], *rows]


def real_extremes() -> Table:
    header = (
        "set",
        "least gain on the input",
        'least gain of `"auto"` on `"tv"`',
        "found over true σ",
    )
    table: Table = [[*header, "90 % intervals cover", "images with 80 to 97 %"]]
    for name in _SETS:
        cases = stored("real_data").cases(set=name)
        worse = np.minimum(_column(cases, "restored"), _column(cases, "tv"))
        ratios, shares = _column(cases, "sigma_ratio"), _column(cases, "coverage")
        table.append(
            [
                name,
                fixed(np.min(worse - _column(cases, "input"))),
                fixed(_gains(cases, "tv").min()),
                span(ratios, 2) if ratios.size else "",
                _coverage(cases),
                count((shares >= 0.8) & (shares <= 0.97)),
            ]
        )
    return table


def pipelines() -> Table:
    cases = stored("pipelines").cases()
    header = "", "pictures", "mean gain", "worse than the input", "of those, with no warning"
    table: Table = [[*header, "better, with a warning"]]
    groups = {
        "blurred": [case for case in cases if "blur" in case["steps"]],
        "sharp": [case for case in cases if "blur" not in case["steps"]],
        "all": cases,
    }
    for label, group in groups.items():
        gains, has_warned = (
            _column(group, "gain_db"),
            np.array([bool(c["warnings"]) for c in group]),
        )
        counts = (gains < 0, (gains < 0) & ~has_warned, (gains >= 0) & has_warned)
        table.append([label, len(group), fixed(gains.mean()), *map(np.sum, counts)])
    return table


def white_noise() -> Table:
    denoising = stored("denoising")
    groups = {
        "noisy photographs": denoising.cases(kind="photographs"),
        "noisy fine stripes": denoising.cases(kind="stripes"),
        "noisy cartoons": denoising.cases(kind="cartoons"),
        "noisy 1-D signals": denoising.cases(kind="signals"),
        "all of those": denoising.cases(),
        "blurred photographs": stored("photographs").cases(),
    }
    header = "", "found white", "mean loss", "worst loss", "losses above 0.9 dB"
    table: Table = [[*header, "least gain on the input", "estimated over true σ"]]
    for label, cases in groups.items():
        losses = _column(cases, "loss_db")
        table.append(
            [
                label,
                count(_column(cases, "noise") == "white"),
                fixed(losses.mean()),
                fixed(losses.max()),
                np.sum(losses > 0.9),
                fixed(_column(cases, "gain_db").min()),
                span(np.percentile(_column(cases, "sigma_ratio"), [5, 95]), 2),
            ]
        )
    return table


def unknown_width() -> Table:
    run = stored("semi_blind")
    table: Table = [
        ["", "width within 15 %", "estimated over true width", "loss against knowing it"]
    ]
    for label, key in (("photographs", "images"), ("drawings", "drawings")):
        cases = [case for case in run.cases() if case["image"] in run.settings[key]]
        ratios, costs = _column(cases, "ratio"), _column(cases, "cost_db")
        table.append([label, count(np.abs(ratios - 1) <= 0.15), *map(_spread, (ratios, costs))])
    return table


def photons() -> Table:
    run = stored("noise_models")
    header = "photons at the peak", "mean loss", "worst loss", "mean gain on Richardson–Lucy"
    table: Table = [[*header, "least gain", "cases that Richardson–Lucy wins"]]
    for peak in run.settings["peaks"]:
        losses, gains = (_column(run.cases(peak=peak), c) for c in ("loss_db", "gain_on_lucy_db"))
        cells = map(fixed, (losses.mean(), losses.max(), gains.mean(), gains.min()))
        table.append([fixed(peak, 0), *cells, count(gains < 0)])
    return table


def outliers() -> Table:
    found = stored("noise_models").summary["impulsive_min_mean_max"]
    return [
        ["gain on the default", "loss against knowing where they are"],
        [span(found["gain_on_gaussian_db"], 1), span(found["loss_to_known_mask_db"], 1)],
    ]


def wrong_psfs() -> Table:
    run = stored("wrong_psfs")
    wide = {f"×{factor}": f"{factor:g} times too wide" for factor in run.settings["factors"]}
    faults = {"right": "right", **wide, "turned": "turned by 180°"}
    counts = (count(_column(run.cases(fault=fault), "named")) for fault in faults)
    return [["the PSF that is given", *faults.values()], ["cases in which it is blamed", *counts]]


def plans() -> Table:
    header = "prior", "images", "`vmap(plan.run)`, s", "the first time", "`restore` on each, s"
    table: Table = [[*header, "gain on `restore`, dB", "converged"]]
    for prior, row in stored("plans").summary.items():
        times = (fixed(row[name], 1) for name in ("seconds", "first_seconds", "restore_seconds"))
        gain = with_error(row["gain_db"]["mean"], row["gain_db"]["error"], 2)
        table.append([f'`"{prior}"`', row["images"], *times, gain, percent(row["converged"])])
    return table
