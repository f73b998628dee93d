"""The tables that compare the priors of `restore`, with each other and with other programs."""

import numpy as np

from experiments.tables.cells import Table, figures, fixed, percent, span
from experiments.tables.stored import stored

_PEERS = {
    "denoising": {"bm3d": "BM3D", "dncnn": "SCICO's DnCNN, 6 layers"},
    "deblurring": {"dncnn": "that DnCNN, plug-and-play, one weight for all"},
}
_BLURS = {"gaussian:1.5": "Gaussian 1.5", "box:9": "9×9 box", "motion:13,30": "motion 13"}


def _label(prior: str) -> str:
    return f'`"{prior}"`'


def _compared(part: str, header: list[str]) -> Table:
    run = stored("quality")
    found, baseline = run.summary[part], run.settings["priors"][0]
    labels = {prior: _label(prior) for prior in run.settings["priors"]} | _PEERS[part]
    table: Table = [[*header, f"gain on {labels[baseline]}", "least gain", "90 % intervals cover"]]
    for method, label in labels.items():
        gains = ["", ""] if method == baseline else map(fixed, found["gain_mean_least"][method])
        rows = run.rows("cases", part, method=method)
        shares = [100 * row["coverage"] for row in rows if "coverage" in row]
        covered = f"{fixed(np.mean(shares), 0)} % ({span(shares, 0)})" if shares else ""
        table.append([label, *map(fixed, found["psnr"][method].values()), *gains, covered])
    return table


def denoising() -> Table:
    first, *others = (f"{sigma:g}" for sigma in stored("quality").settings["sigmas"])
    return _compared("denoising", ["denoising", f"σ = {first}", *others])


def deblurring() -> Table:
    settings = stored("quality").settings
    title = f"deblurring, real borders, {span(settings['snr_db'], 0)} dB"
    return _compared("deblurring", [title, *(_BLURS[psf] for psf in settings["psfs"])])


def sources() -> Table:
    run = stored("quality")
    priors, stars = run.settings["source_priors"], run.summary["stars"][0]["stars"]
    lines = {
        f"{stars} simulated stars with peaks of 20 to 1,000 σ: mean and worst error of flux": (
            "stars",
            lambda r: (
                f"{figures(100 * r['mean_flux_error'], 2)}, "
                f"{figures(100 * r['worst_flux_error'], 2)} %"
            ),
        ),
        "their darkest pixel below the sky": (
            "stars",
            lambda r: f"{figures(-r['darkest_sigmas'], 2)} σ",
        ),
        "16 simulated lines: worst error of area": (
            "spectrum",
            lambda r: percent(r["worst_area_error"], 1),
        ),
        "their spectrum's root mean square error": (
            "spectrum",
            lambda r: f"{fixed(r['rms_error'], 1)} σ",
        ),
    }
    table: Table = [["", *map(_label, priors)]]
    for label, (scene, cell) in lines.items():
        table.append([label, *(cell(run.rows("summary", scene, prior=p)[0]) for p in priors)])
    return table


def galaxies() -> Table:
    run = stored("quality")
    rows = run.summary["galaxy"]
    names = [row["prior"] for row in rows]
    return [
        ["real galaxies", *(_label(n) if n in run.settings["source_priors"] else n for n in names)],
        ["correlation with Hubble's picture", *(fixed(row["correlation"], 3) for row in rows)],
        ["share of negative flux", *(percent(row["negative_flux"]) for row in rows)],
    ]


def speed() -> Table:
    run = stored("quality")
    found, size = run.summary["speed"], run.settings["size"]
    labels = {prior: _label(prior) for prior in run.settings["priors"]} | {"bm3d": "BM3D"}
    table: Table = [["seconds, from `configs/quality.toml`", *labels.values()]]
    for task, side in (("denoising", size), ("deblurring", 2 * size)):
        times = (found.get(f"{task}, {method}") for method in labels)
        table.append([f"{task} {side}×{side}", *(fixed(t, 1) if t else "" for t in times)])
    return table
