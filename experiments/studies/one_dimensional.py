"""The Laplace and uniform distributions: Pereyra et al. (2020), Tables 1 and 2."""

from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.mixing import quietly

_PUBLISHED_GRADIENTS, _DRAWS = 15e6, 100_000


class Settings(Schema):
    # Independent chains, run as the entries of one vector from exact starts.
    chains: int = 50
    gradients: int = 1_500_000
    width: float = 1e-5
    stages: list[int]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    no_data = js.likelihoods.Gaussian(np.zeros(settings.chains), sigma=1e6)
    targets = {
        "laplace": (js.priors.L1(1.0), stats.laplace(), 6),
        "uniform": (js.priors.Box(-1, 1), stats.uniform(-1, 2), 1),
    }
    smoothing, rows = js.samplers.MoreauYosida(settings.width), []
    samplers = {"MYULA": (js.samplers.myula(smoothing), 1)} | {
        f"SK-ROCK {s}": (js.samplers.skrock(s, smoothing), s) for s in settings.stages
    }
    with bench.figure("histograms", 1, 2) as axes:
        for ax, (target, (prior, law, reach)) in zip(axes, targets.items(), strict=True):
            model, edges = js.Model(no_data, prior), np.linspace(-reach, reach, 41)
            start, exact = (
                law.rvs(settings.chains, random_state=settings.seed),
                np.diff(law.cdf(edges)),
            )
            for name, (sampler, cost) in samplers.items():
                steps = settings.gradients // cost
                posterior = quietly(
                    jax.random.key(settings.seed),
                    model,
                    sampler,
                    steps=steps,
                    burn_in=0,
                    thin=max(steps // _DRAWS, 1),
                    position=start,
                    keep_samples=True,
                )
                draws = np.asarray(posterior.samples)[0].T
                inside = np.clip(draws, -reach, reach)
                found = np.array([np.histogram(row, edges)[0] / len(row) for row in inside])
                ess = np.asarray(js.diagnostics.effective_sample_size(draws.T[None]))
                ess = ess * _PUBLISHED_GRADIENTS / settings.gradients
                divergences = special.rel_entr(found, exact).sum(1)
                row = {
                    "target": target,
                    "sampler": name,
                    "step": float(sampler.step_size(model)),
                    "ess_per_15e6_gradients": float(ess.mean()),
                    "ess_sd": float(ess.std(ddof=1)),
                    "kl": float(divergences.mean()),
                    "kl_sd": float(divergences.std(ddof=1)),
                }
                rows.append(bench.log(row))
                ax.stairs(found[0] / np.diff(edges), edges, label=name)
            ax.stairs(exact / np.diff(edges), edges, color="k", linestyle=":", label="exact")
            ax.set(title=target)
        axes[0].legend(fontsize="small")
    return {"summary": rows}
