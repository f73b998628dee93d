"""Euler's scheme and SK-ROCK on Gaussians: Pereyra et al. (2020), Figures 3 and 4.

The cost is that of reaching a given Wasserstein distance, in closed form for 100 dimensions. ε² is
the share of the squared distance that is left.
"""

from typing import Any

import numpy as np
from scipy import special

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema

_DAMPING, _DIMENSION = 0.05, 100


class Settings(Schema):
    condition_numbers: list[float]
    # The squared Wasserstein distance to reach, as a share of that at the start.
    accuracies: list[float]
    stages: int = 10


def amplification(z: np.ndarray, stages: int | None) -> tuple[np.ndarray, np.ndarray]:
    """R₁ and R₂ in x ← R₁x + √(2δ)·R₂ξ, at z = −δ·curvature. No stages means Euler's scheme."""
    if stages is None:
        return 1 + z, np.ones_like(z)
    first = 1 + _DAMPING / stages**2
    t, u = special.eval_chebyt(stages, first), special.eval_chebyu(stages - 1, first)
    second = t / (stages * u)
    at = first + second * z
    return special.eval_chebyt(stages, at) / t, special.eval_chebyu(stages - 1, at) / u * (
        1 + second * z / 2
    )


def _gradients(condition: float, accuracy: float, stabilised: bool) -> float:
    """Until the exact distance from a start at (1, …, 1) has fallen enough; infinite if never."""
    variances = np.linspace(1, 1 / condition, _DIMENSION)
    stages, step = (
        js.samplers.skrock_settings(1, condition) if stabilised else (None, 2 / (1 + condition))
    )
    shrink, noise = amplification(-step / variances, stages)
    counts = np.unique(np.geomspace(1, 1e9, 2000).round())[:, None]
    left = (shrink**2) ** counts
    spread = np.sqrt(2 * step * noise**2 * (1 - left) / (1 - shrink**2))
    distance = np.sum(left + (np.sqrt(variances) - spread) ** 2, 1)
    reached = counts[distance < accuracy * (_DIMENSION + variances.sum())]
    return float(reached.min(initial=np.inf)) * (stages or 1)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    conditions, slopes = settings.condition_numbers, {}
    with bench.figure("cost", 1, len(settings.accuracies)) as axes:
        for ax, accuracy in zip(axes, settings.accuracies, strict=True):
            for name in ("Euler", "SK-ROCK"):
                costs = np.array([_gradients(k, accuracy, name == "SK-ROCK") for k in conditions])
                ax.loglog(conditions, costs, "o-", label=name)
                finite = np.isfinite(costs)
                fitted = (
                    finite.sum() > 1
                    and np.polyfit(np.log(conditions)[finite], np.log(costs[finite]), 1)[0]
                )
                slopes[f"{name} to {accuracy}"] = fitted or None
            ax.set(title=f"ε² = {accuracy}", xlabel="condition number", ylabel="gradients")
            ax.legend()
    with bench.figure("stability", 1, 2) as axes:
        for ax, stages, reach in zip(
            axes, (None, settings.stages), (4, 2.1 * settings.stages**2), strict=True
        ):
            p, q2 = np.meshgrid(np.linspace(-reach, 0, 600), np.linspace(0, 2 * reach, 300))
            shrink, noise = amplification(p, stages)
            ax.contourf(p, q2, shrink**2 + noise**2 * q2 < 1, [0.5, 1.5], colors="0.7")
            ax.plot([-reach, 0], [2 * reach, 0], "k--")
            ax.set(title=f"SK-ROCK, s = {stages}" if stages else "Euler", xlabel="p", ylabel="q²")
    return {"summary": {"exponent_of_cost_in_condition_number": slopes}}
