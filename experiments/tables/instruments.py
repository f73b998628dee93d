"""`restore` under other operators than a blur, and with other people's denoisers."""

import numpy as np

from experiments.tables.cells import Table, figures, fixed, percent, span
from experiments.tables.stored import stored

_SCANS = {
    "head": ("MRI of a head, 60 of 256 lines: PSNR in dB", 4),
    "tooth": ("CT of a tooth, 46 of 181 views: RMS error at the others", 3),
}
_NAMES = {"ct": "CT", "mri": "MRI", "dncnn": "DnCNN", "bm3d": "BM3D"}


def _picture(name: str) -> str:
    return f"`{name.removeprefix('skimage:').partition('@')[0]}`"


def real_scans() -> Table:
    table: Table = [["", "plain inverse", '`"tv"`', '`"auto"`', "their seconds"]]
    for row in stored("real_data").rows("scans"):
        label, digits = _SCANS[row["scan"]]
        scores = (figures(row[name], digits) for name in ("plain_inverse", "tv", "auto"))
        seconds = " and ".join(figures(row[f"{name}_seconds"], 2) for name in ("tv", "auto"))
        table.append([label, *scores, seconds])
    return table


def simulated() -> Table:
    run = stored("instruments")
    header = "", "plain inverse", '`"tv"`', '`"auto"`', "least gain of that"
    table: Table = [[*header, "its 90 % intervals cover", "found over true σ"]]
    for name in run.settings["instruments"]:
        cases = run.cases(instrument=name)
        column = {key: np.array([c[key] for c in cases]) for key in cases[0] if key != "warnings"}
        covered = f"{percent(column['coverage'].mean())} ({span(100 * column['coverage'], 0)})"
        scores = (fixed(column[key].mean()) for key in ("plain", "tv", "auto"))
        least, ratios = fixed(column["gain_db"].min()), span(column["sigma_ratio"], 2)
        table.append([_NAMES.get(name, name), *scores, least, covered, ratios])
    return table


def denoisers() -> Table:
    table: Table = [["denoiser", "problem", '`"tv"`', "as chosen", "best of the grid"]]
    for case in stored("plug_and_play").cases():
        kind = _NAMES.get(case["instrument"], case["instrument"])
        problem = f"{kind}, {_picture(case['image'])}, {case['snr_db']} dB"
        scores = (fixed(case[key]) for key in ("tv", "chosen", "best"))
        table.append([_NAMES[case["denoiser"]], problem, *scores])
    return table


def varying_weights() -> Table:
    run = stored("varying_weights")
    table: Table = [["halves", *(f"σ = {sigma:g}" for sigma in run.settings["sigmas"])]]
    for names in run.settings["halves"]:
        gains = (fixed(case["gain_db"]) for case in run.cases(halves=" and ".join(names)))
        table.append([" and ".join(map(_picture, names)), *gains])
    return table
