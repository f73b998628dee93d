"""The tables of Marnissi et al. (2017)."""

from typing import Any

from experiments.tables.cells import Table, beside, figures, fixed, images, percent, with_error
from experiments.tables.stored import stored

_KERNELS = {
    "rjpo": "RJPO",
    "auxv1": "AuxV1",
    "auxv2": "AuxV2",
    "preconditioned_rjpo": "RJPO, preconditioned",
}


def table_2() -> Table:
    run = stored("multichannel_photograph")
    rows = {"data": run.summary["data"], "posterior mean": run.summary["samplers"][0]}
    published = ("12.47", "0.59"), ("16.68", "0.82")
    table: Table = [["", "SNR", "SSIM", "images"]]
    for (label, row), (snr, ssim) in zip(rows.items(), published, strict=True):
        cells = beside(fixed(row["snr_db"]), snr), beside(fixed(row["ssim"]), ssim)
        table.append([label, *cells, images(1, run.settings["size"])])
    return table


def table_3() -> Table:
    run = stored("multichannel")
    # The worst published scale is the second subband's 0.83, for a true 0.99.
    samplers = {
        "mala": ("MALA, auxiliary variables", "16 %", "0.36"),
        "random_walk": ("random walk, auxiliary variables", "16 %", "0.33"),
        "plain_mala": ("MALA alone", None, None),
        "plain_random_walk": ("random walk alone", None, None),
    }
    header = "", "worst error of a scale", "det R over the truth", "all scales within 10 % after"
    table: Table = [[*header, "sweeps run", "images"]]
    for row in run.summary["samplers"]:
        (label, scale, ratio), settled = samplers[row["sampler"]], row["settling_sweeps"]
        table.append(
            [
                label,
                beside(percent(row["worst_scale_error"]), scale),
                beside(figures(row["determinant"] / run.summary["true_determinant"], 2), ratio),
                f"{fixed(settled, 0)} sweeps" if settled else "not yet",
                fixed(row["sweeps"], 0),
                images(1, run.settings["size"]),
            ]
        )
    return table


def _kernels(config: str) -> dict[str, dict[str, Any]]:
    rows = {row["kernel"]: row for row in stored(config).summary}
    return {name: rows[name] for name in _KERNELS if name in rows}


def table_4() -> Table:
    published = {
        "rjpo": ("12.97 ± 0.04", "39.78 ± 0.13", "0.35 ± 0.002", "4.78 ± 0.14"),
        "auxv1": ("12.98 ± 0.05", "39.77 ± 0.14", "0.35 ± 0.003", "4.84 ± 0.13"),
        "auxv2": ("12.98 ± 0.05", "39.80 ± 0.13", "0.35 ± 0.003", "4.90 ± 0.09"),
    }
    # For each column: the trace, its factor and its decimals.
    columns = ("sigma", 1, 2), ("outlier_sigma", 1, 2), ("outlier_rate", 1, 3), ("theta", 1e3, 2)
    table: Table = [["", "κ₁ = 13", "κ₂ = 40", "β = 0.35", "1000·γ", "images"]]
    size = images(1, stored("mixed_noise_wide").settings["size"])
    for name, row in _kernels("mixed_noise_wide").items():
        ours = [with_error(k * row[c], k * row[f"{c}_sd"], n) for c, k, n in columns]
        table.append([_KERNELS[name], *map(beside, ours, published[name]), size])
    return table


def table_5() -> Table:
    published = {
        "rjpo": ("5,270", "15.4", None),
        "auxv1": ("130", "14.8", "39"),
        "auxv2": ("120", "4.8", "14"),
        "preconditioned_rjpo": (None,) * 3,
    }
    table: Table = [["blur", "", "ms a sweep", "jump", "jump per second, over RJPO's", "images"]]
    for config in ("mixed_noise", "mixed_noise_wide"):
        rows, settings = _kernels(config), stored(config).settings
        for name, row in rows.items():
            gain = row["jump_per_second"] / rows["rjpo"]["jump_per_second"]
            ours = fixed(1e3 * row["seconds"], 0), fixed(row["jump"], 1), figures(gain, 2)
            cells = map(beside, ours, published[name])
            table.append(
                [f"`{settings['psf']}`", _KERNELS[name], *cells, images(1, settings["size"])]
            )
    return table
