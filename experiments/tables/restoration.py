"""The tables of our own tests of `restore`."""

from typing import Any

import numpy as np

from experiments.tables.cells import Table, count, fixed, percent, span, with_error
from experiments.tables.stored import stored

_SETS = {
    "confocal": ("confocal frames, a few photons a pixel", "mean of 50 frames"),
    "camera": ("camera crops, ISO 1600 to 6400", "mean of 500 shots"),
    "shake": ("shaken photographs, measured PSFs", "a still shot"),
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
    header = "set", "reference", "input", "`restore`", "best weight", "noise found"
    table: Table = [[*header, "least gain", "furthest below the best", "90 % intervals cover"]]
    for name, (label, reference) in _SETS.items():
        cases = stored("real_data").cases(set=name)
        means = (fixed(_column(cases, c).mean()) for c in ("input", "restored", "best_weight"))
        kinds = ", ".join(sorted(set(_column(cases, "noise"))))
        worst = fixed(_gains(cases, "input").min()), fixed(-_gains(cases, "best_weight").min())
        table.append([f"{len(cases)} {label}", reference, *means, kinds, *worst, _coverage(cases)])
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
