"""The tables of our own tests of `estimate` and `sample`."""

import numpy as np
from scipy import stats

from experiments.tables.cells import Table, figures, fixed, percent, span, with_error
from experiments.tables.stored import stored

_SCENES = {"head": "`head`", "camera": "`camera`", "phantom": "phantom"}
_ESTIMATORS = {
    "default": "default",
    "perturbation_optimisation": "`perturbation_optimisation()`",
    "proximal_mala": "`proximal_mala()`",
    "myula": "`myula()`",
    "skrock": "`skrock(5)`",
}
_SAMPLERS = {
    "preconditioned:1": "`preconditioned(Huber(1))`",
    "preconditioned:0.5": "`preconditioned(Huber(0.5))`",
    "preconditioned:0.2": "**`preconditioned(Huber(0.2))`, the default**",
    "preconditioned:0.1": "`preconditioned(Huber(0.1))`",
    "preconditioned-skrock:0.05": "`skrock(3, Huber(0.05), preconditioned=True)`",
    "ls-skrock": "latent SK-ROCK",
    "skrock": "SK-ROCK",
}


def scans() -> Table:
    run = stored("scanners")
    header = "scan", "scene", "SNR", "PSNR", "below the best weight", "seconds"
    table: Table = [[*header, "the same for `sure()`", "its seconds"]]
    for kind in run.settings["scans"]:
        for index, row in enumerate(run.rows("summary", "scans", scan=kind)):
            table.append(
                [
                    "" if index else kind.upper(),
                    _SCENES[row["scene"]],
                    row["snr_db"],
                    fixed(row["psnr"], 1),
                    fixed(row["gap_db"]),
                    figures(row["seconds"], 2) + ("" if index else ", compiling"),
                    fixed(row["sure_gap_db"]),
                    figures(row["sure_seconds"], 2),
                ]
            )
    return table


def small_scan() -> Table:
    header = "SNR", "θ over the exact one", "median error bar over the exact one"
    table: Table = [[*header, "seconds of `estimate`", "of `sample`"]]
    for row in stored("scanners").summary["small"]:
        ratios = (fixed(row[name], 3) for name in ("theta_ratio", "std_ratio"))
        times = (figures(row[name], 2) for name in ("estimate_seconds", "sample_seconds"))
        table.append([row["snr_db"], *ratios, *times])
    return table


def false_convergence() -> Table:
    summary = stored("calibration").summary
    runs, converged, false = summary["estimates"].values()
    shares = f"{converged} ({percent(converged / runs)})", f"{false} ({percent(false / runs, 1)})"
    return [
        ["sampler", "runs", "converged", "false"],
        *([label, *summary["by_sampler"][name].values()] for name, label in _ESTIMATORS.items()),
        ["all", runs, *shares],
    ]


def prior_bias() -> Table:
    def cell(errors: dict[str, float] | None) -> str:
        return "" if errors is None else f"{with_error(errors['mean'], errors['error'], 1)} %"

    table: Table = [
        ["prior", "converged", "θ less the maximiser", "worst", "θ less that of the draws"]
    ]
    for name, row in stored("calibration_priors").summary["families"].items():
        exact = row.get("maximiser")
        worst = "" if exact is None else f"{fixed(exact['worst'], 1)} %"
        table.append(
            [name, f"{row['converged']} of {row['runs']}", cell(exact), worst, cell(row["truth"])]
        )
    return table


def spreads() -> Table:
    run = stored("calibration_priors")
    table: Table = [["unknowns", "converged", "spread over reported error", "of the worst one"]]
    for row in run.summary["spreads"]:
        converged = f"{row['converged']} of {run.settings['seeds']}"
        table.append([row["model"], converged, fixed(row["ratio"]), fixed(max(row["ratios"]))])
    return table


def unsmoothed_cost() -> Table:
    rows = stored("calibration_priors").summary["cost"].items()
    cells = ([name, figures(row["theta"]), figures(row["seconds"], 2)] for name, row in rows)
    return [["recipe", "θ", "seconds"], *cells]


def dense_problems() -> Table:
    run = stored("dense_problems")
    study = run.summary["study"]
    label = (
        f"{run.settings['replicates']} relaxations under `vmap`, in {fixed(study['seconds'], 0)} s"
    )
    table: Table = [["problem", "relative error of θ", "of the worst error bar"]]
    for row in [*run.summary["problems"], study | {"problem": label}]:
        table.append(
            [row["problem"], figures(row["theta_error"], 1), figures(row["worst_std_error"], 1)]
        )
    return table


def intervals() -> Table:
    run = stored("calibration")
    settled = run.rows("chains", status="converged")
    groups = {
        "`converged`": settled,
        "those with the exponential prior": [r for r in settled if r["prior"] == "exponential"],
        "with a warning": [row for row in run.rows("chains") if row["status"] != "converged"],
    }
    first, *others = map(percent, run.summary["levels"])
    steps = fixed(run.settings["calibrated_steps"], 0)
    table: Table = [[f"the default {steps} steps", "runs", f"{first} intervals cover", *others]]
    for label, rows in groups.items():
        covered = 100 * np.array([row["covered"] for row in rows])
        cells = (f"{with_error(level.mean(), stats.sem(level), 1)} %" for level in covered.T)
        table.append([label, len(rows), *cells])
    return table


def error_bars() -> Table:
    found = stored("uncertainty").summary["bias_against_speed"]
    rows = {row["sampler"]: row for row in found["samplers"]}
    table: Table = [["sampler", "RMS error", "effective samples a second"]]
    for name, label in _SAMPLERS.items():
        error, rate = rows[name]["std_error_percent"], rows[name]["ess_per_second"]
        table.append([label, f"{figures(error, 2)} %", figures(rate, 2)])
    reference = f"{figures(found['reference_error_percent'], 2)} %"
    return [*table, ["proximal MALA itself", reference, ""]]


def coverage() -> Table:
    run = stored("uncertainty")
    found = run.summary["coverage"]
    drawn = with_error(*(100 * value for value in found["drawn_from_the_model"]), 1)
    photographs = [100 * share for share in found["photographs"].values()]
    return [
        ["scenes", "pixels that 90 % intervals cover"],
        [f"{run.settings['prior_draws']} drawn from the prior, with its θ", f"{drawn} %"],
        [f"{len(photographs)} photographs, with θ estimated", f"{span(photographs, 0)} %"],
    ]
