"""Spikes from recorded calcium traces with nothing given, against those of an electrode.

The cells are recorded at 25 Hz. The score is their mean correlation, at the best delay of up to
three frames that all of them share.
"""

import itertools
import warnings
from typing import Any

import numpy as np
from pydantic import Field
from scipy import signal

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Schema

# In frames. An indicator responds late, by an amount that all cells share.
_DELAYS = range(4)


class Settings(Schema):
    # Files of the data. With none, a few bursts are simulated.
    files: list[str] = Field(default_factory=list)


def _simulated(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.repeat(rng.random((2, 60)) < 0.1, 5, 1))
    traces = signal.lfilter([1], [1, -0.9], counts) + 0.3 * rng.standard_normal(counts.shape)
    return np.stack([traces, counts], 1)


def _found(cells: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """The spikes of cells that are sorted by length, and all findings."""
    groups = (np.stack(list(group))[:, 0] for _, group in itertools.groupby(cells, np.shape))
    results = [js.restore(each, psf="decay", prior="points", channel_axis=0) for each in groups]
    spikes = [row for out in results for row in out.sources]
    return spikes, [each.code for out in results for each in out.findings]


def _scored(name: str, cells: list[np.ndarray], bench: Bench, is_shown: bool) -> Row:
    spikes, findings = _found(cells := sorted(cells, key=np.shape))

    def correlation(delay: int) -> float:
        pairs = zip(spikes, cells, strict=True)
        return float(np.mean([np.corrcoef(np.roll(z, -delay), k)[0, 1] for z, (_, k) in pairs]))

    if is_shown:
        (trace, counts), found = cells[len(cells) // 2], spikes[len(cells) // 2]
        with bench.figure("example", 1, 3) as axes:
            fields = {"trace": trace, "spikes found": found, "spikes recorded": counts}
            for ax, (title, field) in zip(axes, fields.items(), strict=True):
                ax.plot(field[:800], linewidth=0.6)
                ax.set(title=title, xlabel="frame")
    return {"file": name, "correlation": max(map(correlation, _DELAYS)), "findings": findings}


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    sets = {name: list(np.load(bench.file(name)).values()) for name in settings.files}
    sets = sets or {"simulated": list(_simulated(settings.seed))}
    rows = [bench.log(_scored(*each, bench, n == 0)) for n, each in enumerate(sets.items())]
    return {"summary": {row["file"]: row["correlation"] for row in rows}, "cases": rows}
