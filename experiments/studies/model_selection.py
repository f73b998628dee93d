"""Choosing among three blurs: the SAPG thesis, Table 6.1, and the same by evidence.

There is one draw of the noise. At 20 dB every mistake is a choice of the narrowest blur, as in the
thesis.
"""

import itertools
from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, Rows
from experiments.config import Parallel
from experiments.scenes import periodic_blur

# "published" is the residual rule with θ from the published recipe.
_RULES = ("published", "residual", "evidence")


class Settings(Parallel):
    images: list[str]
    snr_db: list[float]
    psfs: list[str]
    size: int | None = None
    nodes: int = 10
    steps: int = 12


def _candidates(data: js.likelihoods.Gaussian, psfs: list[np.ndarray]) -> list[js.Model]:
    # Padded to one size, so that all candidates share their compiled code.
    side = max(len(psf) for psf in psfs)
    blurs = [
        js.operators.Convolution(np.pad(psf, (side - len(psf)) // 2), data.shape) for psf in psfs
    ]
    return [
        js.Model(js.likelihoods.Gaussian(data.y, blur, data.sigma), js.priors.TotalVariation())
        for blur in blurs
    ]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    psfs = [js.psf.parse(name) for name in settings.psfs]

    def chosen(index: int, snr: float, name: str, true: int) -> Rows:
        key = jax.random.key(settings.seed + index)
        rng = np.random.default_rng([settings.seed, index])
        data = periodic_blur(bench.image(name, settings.size), psfs[true], snr, rng)
        candidates = _candidates(data, psfs)
        evidence = js.selection.compare(key, candidates, nodes=settings.nodes, steps=settings.steps)
        fitted = [js.estimate(key, model, js.estimation.published()).model for model in candidates]
        best = [js.selection.compare(key, m, "residual").best for m in (fitted, evidence.models)]
        row = {"image": name, "snr_db": snr, "true": true}
        row |= zip(_RULES, [*best, evidence.best], strict=True)
        return [row | {"log_evidence": evidence.scores.round(), "error": evidence.errors.round()}]

    cases = itertools.product(settings.snr_db, settings.images, range(len(psfs)))
    rows = bench.each(chosen, cases, settings.workers)
    confusion = np.zeros((len(_RULES), len(settings.snr_db), len(psfs), len(psfs)), int)
    for row in rows:
        level, best = settings.snr_db.index(row["snr_db"]), [row[rule] for rule in _RULES]
        confusion[range(len(_RULES)), level, row["true"], best] += 1

    with bench.figure("confusion", len(_RULES), len(settings.snr_db)) as axes:
        titles = itertools.product(_RULES, settings.snr_db)
        for ax, table, (rule, snr) in zip(
            axes, confusion.reshape(-1, len(psfs), len(psfs)), titles, strict=True
        ):
            ax.imshow(table, "Blues", vmin=0, vmax=2 * len(settings.images))
            for (row_index, column), count in np.ndenumerate(table):
                ax.text(column, row_index, count, ha="center", va="center")
            ticks = range(len(psfs))
            ax.set(
                title=f"{rule}, {snr:g} dB",
                xlabel="chosen",
                ylabel="true",
                xticks=ticks,
                yticks=ticks,
                xticklabels=settings.psfs,
                yticklabels=settings.psfs,
            )
    right = np.trace(confusion, axis1=2, axis2=3)
    summary = {
        rule: dict(zip(map(str, settings.snr_db), counts, strict=True))
        for rule, counts in zip(_RULES, right, strict=True)
    }
    return {"summary": summary | {"out_of": len(settings.images) * len(psfs)}, "cases": rows}
