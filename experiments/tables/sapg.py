"""The tables of Vidal et al. (2020), and the experiments that only their thesis has."""

import numpy as np

from experiments.tables.cells import (
    Table,
    beside,
    converged,
    figures,
    fixed,
    images,
    percent,
    with_error,
)
from experiments.tables.stored import stored

Published = tuple[float, float, float] | None
_LEVELS = ["20 dB", "30 dB", "40 dB"]
_PUBLISHED_PATCH = 256


def _rows(config: str, column: str, methods: dict[str, tuple[str, Published]]) -> Table:
    """By label, a method of the study and its published values. A row ends with its size."""
    run, table = stored(config), []
    for label, (method, published) in methods.items():
        ours, cases = run.summary[column][method].values(), run.cases(method=method)
        theirs = map(fixed, published) if published else [None] * len(ours)
        cells = [beside(fixed(a), b) for a, b in zip(ours, theirs, strict=True)]
        size = images(len(run.settings["images"]), run.settings["size"])
        table.append([label, *cells, converged(cases), size])
    return table


def table_1() -> Table:
    ours = {
        "oracle": ("oracle", (23.29, 21.39, 19.06)),
        "published recipe": ("published", (23.50, 21.45, 19.24)),
        "our default": ("default", None),
    }
    rivals = {
        "discrepancy principle": ("discrepancy", (23.73, 21.87, 19.78)),
        "joint MAP": ("joint_map", (25.07, 22.84, 19.84)),
        "SUGAR": ("sugar", (23.66, 23.16, 23.05)),
        "GCV": ("gcv", None),
        "L-curve": ("l_curve", None),
    }
    header = ["MSE", *_LEVELS, "converged", "images"]
    return [header, *_rows("tv_deblurring", "mse_db", ours), *_rows("tv_rivals", "mse_db", rivals)]


def table_2() -> Table:
    methods = {
        "published recipe": ("published", (23.53, 21.52, 19.27)),
        "our default": ("default", None),
        "`restore`": ("restore", None),
    }
    config = "tv_deblurring_unknown_noise"
    ratios, table = stored(config).summary["sigma_ratio"], _rows(config, "mse_db", methods)
    for row, (method, _) in zip(table, methods.values(), strict=True):
        row.insert(4, ", ".join(map(fixed, ratios[method].values())))
    return [["MSE", *_LEVELS, "estimated over true σ", "converged", "images"], *table]


def table_3() -> Table:
    slow = {
        "oracle": ("oracle", (24.23, 22.70, 20.56)),
        "discrepancy principle": ("discrepancy", (25.09, 23.57, 21.38)),
        "joint MAP": ("joint_map", (25.01, 23.23, 20.89)),
        "published recipe, to 10⁻⁴": ("published_tight", (24.40, 22.80, 20.70)),
    }
    fast = {
        "published recipe, to 10⁻³": ("published", (24.70, 22.90, 20.80)),
        '`restore(prior="wavelet")`': ("default", None),
    }
    return [
        ["MSE", *_LEVELS, "converged", "images"],
        *_rows("wavelet_rules", "mse_db", slow),
        *_rows("wavelet_deblurring", "mse_db", fast),
    ]


def wavelet_rivals() -> Table:
    methods = {
        "oracle": ("oracle", None),
        "published recipe, to 10⁻³": ("published", None),
        "SUGAR": ("sugar", None),
        "GCV": ("gcv", None),
        "L-curve": ("l_curve", None),
        "the marginal likelihood's maximiser": ("converged", None),
    }
    return [["MSE", "30 dB", "converged", "images"], *_rows("wavelet_rivals", "mse_db", methods)]


def table_4() -> Table:
    methods: dict[str, tuple[str, Published]] = {
        "oracle": ("oracle", (29.38, 38.61, 47.64)),
        "published recipe": ("published", (27.46, 38.42, 45.68)),
        "the same with λ/16": ("published/16", None),
        "the same with λ/256": ("published/256", None),
        "the same with our smoothing": ("default", None),
        "the marginal likelihood itself": ("exact", None),
        "joint MAP": ("joint_map", (18.33, 31.72, 47.36)),
        "SUGAR": ("sugar", None),
        "GCV": ("gcv", None),
        "discrepancy principle": ("discrepancy", None),
        "L-curve": ("l_curve", None),
    }
    run = stored("unmixing")
    table: Table = [["SRE", *_LEVELS, "θ of TV at 20 dB", "converged", "images"]]
    for label, (method, published) in methods.items():
        cells, cases = [], run.cases(method=method)
        for index, snr in enumerate(run.settings["snr_db"]):
            values = [case["sre_db"] for case in run.cases(method=method, snr_db=snr)]
            ours = with_error(np.mean(values), np.std(values, ddof=1), 1)
            cells.append(beside(ours, published and fixed(published[index], 1)))
        theta = figures(run.summary["theta"][method]["20.0"], 2)
        table.append([label, *cells, theta, converged(cases), images(1, 5 * run.settings["cell"])])
    return table


def _published_tgv(config: str, rule: str, published: list[tuple[float, float]]) -> list[str]:
    """As in the paper: its own MAP solver, and the standard deviation over the images."""
    run, cells = stored(config), []
    for snr, theirs in zip(run.settings["snr_db"], published, strict=True):
        values = [case["early_psnr_db"] for case in run.cases(method="published", snr_db=snr)]
        ours = with_error(np.mean(values), np.std(values, ddof=1), 2)
        cells.append(beside(ours, with_error(*theirs, 2)))
    stopped = "" if run.settings["steps"] else converged(run.cases(method="published"))
    size = images(len(run.settings["images"]), run.settings["size"])
    if run.settings["patch"] != _PUBLISHED_PATCH:
        size += f", weights from {run.settings['patch']}² to fit two hours"
    return [f"published recipe, {rule}", *cells, stopped, size]


def table_5() -> Table:
    ours = {
        "oracle": ("oracle", (27.80, 30.21, 35.60)),
        "our sampler, both weights": ("two_chain", None),
        "our default": ("default", None),
    }
    resolved = {"to 10⁻³, with our MAP solver": ("published", None)}
    rules = {
        "tgv_denoising_published": ("to 10⁻³", [(27.00, 2.96), (29.50, 2.71), (35.57, 1.79)]),
        "tgv_denoising_tight": ("to 10⁻⁴", [(27.09, 2.84), (29.72, 2.33), (35.47, 1.81)]),
        "tgv_denoising_long": ("2,000 steps", [(27.11, 2.81), (29.69, 2.33), (35.48, 1.81)]),
    }
    oracle, *recipes = _rows("tgv_denoising", "psnr_db", ours)
    return [
        ["PSNR", "8 dB", "12 dB", "20 dB", "converged", "images"],
        oracle,
        *(_published_tgv(config, *rule) for config, rule in rules.items()),
        *_rows("tgv_denoising_published", "psnr_db", resolved),
        *recipes,
    ]


def synthetic() -> Table:
    run = stored("synthetic_denoising")
    levels, side = run.settings["exact_snr_db"], run.settings["size"]
    gaps = [f"{figures(row['worst_gap_percent'], 2)} %" for row in run.summary["against_exact"]]
    table: Table = [
        ["", *(f"{snr:g} dB" for snr in levels), "images"],
        ["worst gap to the exact maximiser", *gaps, images(run.settings["exact_replicates"], side)],
    ]
    for label, noise, cell in (
        ("coverage of 95 % intervals", "gaussian", lambda row: percent(row["coverage"], 1)),
        ("mean θ, Gaussian noise", "gaussian", lambda row: fixed(row["mean"], 4)),
        ("mean θ, Laplace noise", "laplace", lambda row: fixed(row["mean"], 4)),
        ("the same, taken for Gaussian", "misspecified", lambda row: fixed(row["mean"], 4)),
    ):
        found = {r["snr_db"]: cell(r) for r in run.summary["replicates"] if r["noise"] == noise}
        size = images(run.settings["replicates"], side)
        table.append([label, *(found.get(snr, "") for snr in levels), size])
    return table


def logistic() -> Table:
    run = stored("logistic_regression")
    found, counts = run.summary, run.settings
    mean, spread = found["mean_and_sd_over_seeds"]
    error, scatter = found["held_out_error_mean_and_sd"]
    held_out = f"{with_error(100 * error, 100 * scatter, 1)} %"
    return [
        ["683 patients", "value"],
        [f"θ over {counts['replicates']} seeds", with_error(mean, spread, 3)],
        ["the maximiser by a truncated harmonic mean", fixed(found["harmonic_mean_maximiser"], 3)],
        ["the standard error of θ", fixed(found["standard_error"])],
        [f"held-out error over {counts['splits']} splits", beside(held_out, "2.2 %")],
    ]


def audio() -> Table:
    summary = stored("audio_sensing").summary
    labels = {"mse_db": "MAP estimate", "refitted_mse_db": "refitted on its support"}
    return [
        ["MSE", "SAPG", "0.1·‖Aᵀy‖∞/σ²", "oracle for the MAP estimate"],
        *([label, *(fixed(v, 1) for v in summary[key].values())] for key, label in labels.items()),
        ["posterior mean under `SpikeAndSlab`", fixed(summary["spike_and_slab_mse_db"], 1), "", ""],
    ]


def random_effects() -> Table:
    run = stored("random_effects")
    labels = {"exact": "quadrature", "default": "our default", "published": "published recipe"}
    table: Table = [["", "σ", "worst gap in β", "non-zero β", "precision", "recall", "converged"]]
    for method, label in labels.items():
        mean, cases = {c: v[method] for c, v in run.summary.items()}, run.cases(method=method)
        is_published = method == "published"
        table.append(
            [
                label,
                beside(fixed(mean["sigma"], 3), "about 0.1" if is_published else None),
                "" if method == "exact" else figures(max(c["beta_error"] for c in cases), 1),
                beside(fixed(mean["selected"], 0), "about 20" if is_published else None),
                fixed(mean["precision"]),
                fixed(mean["recall"]),
                converged(cases) if method == "default" else "",
            ]
        )
    return table


def model_selection() -> Table:
    run = stored("model_selection")
    size = images(len(run.settings["images"]), run.settings["size"])
    rules = {
        "residual, published recipe": ("published", ("18", "29", "30")),
        "residual, our default": ("residual", (None,) * 3),
        "evidence": ("evidence", (None,) * 3),
    }
    table: Table = [[f"right, of {run.summary['out_of']}", *_LEVELS, "images"]]
    for label, (rule, published) in rules.items():
        table.append([label, *map(beside, map(str, run.summary[rule].values()), published), size])
    return table
