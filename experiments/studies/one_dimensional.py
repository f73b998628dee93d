"""The Laplace and uniform distributions: Pereyra et al. (2020), Tables 1 and 2.

Our errors are standard deviations over the chains, so they also hold for the paper's single one. On
the uniform law the paper's KL is worse for SK-ROCK than for MYULA, although its text says the
opposite. Ours stays under 0.003 with 40 to 1,000 bins.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxsapg as js
from experiments.bench import Bench, Row
from experiments.config import Parallel

_PUBLISHED_GRADIENTS, _DRAWS = 15e6, 100_000
# The prior, the exact law, and how far its histogram reaches.
_TARGETS = {
    "laplace": (js.priors.L1(1.0), stats.laplace(), 6),
    "uniform": (js.priors.Box(-1, 1), stats.uniform(-1, 2), 1),
}
_EDGES = np.linspace(-1, 1, 41)


class Settings(Parallel):
    # Independent chains, run as the entries of one vector from exact starts.
    chains: int = 50
    gradients: int = 1_500_000
    width: float = 1e-5
    stages: list[int]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    no_data = js.likelihoods.Gaussian(np.zeros(settings.chains), sigma=1e6)
    smoothing = js.samplers.MoreauYosida(settings.width)
    samplers = {"MYULA": (js.samplers.myula(smoothing), 1)} | {
        f"SK-ROCK {s}": (js.samplers.skrock(s, smoothing), s) for s in settings.stages
    }

    def measured(_: int, target: str, name: str) -> Iterator[Row]:
        (prior, law, reach), (sampler, cost) = _TARGETS[target], samplers[name]
        model, steps = js.Model(no_data, prior), settings.gradients // cost
        posterior = js.sample(
            jax.random.key(settings.seed),
            model,
            sampler,
            steps=steps,
            burn_in=0,
            thin=max(steps // _DRAWS, 1),
            position=law.rvs(settings.chains, random_state=settings.seed),
            keep_samples=True,
            confirm=False,
        )
        draws = np.asarray(posterior.samples)[0].T
        inside = np.clip(draws / reach, -1, 1)
        shares = np.array([np.histogram(row, _EDGES)[0] / len(row) for row in inside])
        ess = np.asarray(js.diagnostics.effective_sample_size(draws.T[None]))
        ess = ess * _PUBLISHED_GRADIENTS / settings.gradients
        divergences = special.rel_entr(shares, np.diff(law.cdf(reach * _EDGES))).sum(1)
        yield {
            "target": target,
            "sampler": name,
            "step": float(sampler.step_size(model)),
            "ess_per_15e6_gradients": float(ess.mean()),
            "ess_sd": float(ess.std(ddof=1)),
            "kl": float(divergences.mean()),
            "kl_sd": float(divergences.std(ddof=1)),
            "histogram": shares[0],
        }

    warnings.simplefilter("ignore", js.SamplingWarning)
    rows = bench.each(measured, itertools.product(_TARGETS, samplers), settings.workers)
    with bench.figure("histograms", 1, 2) as axes:
        for ax, (target, (_, law, reach)) in zip(axes, _TARGETS.items(), strict=True):
            edges, width = reach * _EDGES, reach * np.diff(_EDGES)
            for row in rows:
                if row["target"] == target:
                    ax.stairs(row.pop("histogram") / width, edges, label=row["sampler"])
            ax.stairs(np.diff(law.cdf(edges)) / width, edges, color="k", ls=":", label="exact")
            ax.set(title=target)
        axes[0].legend(fontsize="small")
    return {"summary": rows}
