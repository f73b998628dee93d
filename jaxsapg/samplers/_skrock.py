"""The stabilised Langevin sampler SK-ROCK."""

from __future__ import annotations

import math

from jaxtyping import ArrayLike

from jaxsapg._core.checks import check_count, check_positive
from jaxsapg.samplers._integrators import DAMPING, Chebyshev
from jaxsapg.samplers._langevin import Langevin, langevin
from jaxsapg.samplers._smoothing import Huber, MoreauYosida, Smoothing


def skrock(
    stages: int = 15,
    smoothing: Smoothing | None = None,
    *,
    fraction: float = 1.0,
    step_size: ArrayLike | None = None,
    preconditioned: bool = False,
    reflect: bool = False,
) -> Langevin:
    """SK-ROCK (Pereyra, Vargas-Mieles and Zygalakis, 2020): s gradients for one long step.

    The step is δ = fraction·lₛ/L, where L bounds the curvature and lₛ = (s − ½)²(2 − 4η/3) − 3/2
    with η = 0.05. Slow directions mix about 2s times faster per gradient than under MYULA; the
    variance of the fastest directions comes out too small.

    Args:
        stages: s. With 1, lₛ is taken to be 1.
        smoothing: Default: `MoreauYosida()`, or `Huber(0.1)` if preconditioned.
        fraction: See above.
        step_size: δ itself, in the squared units of x, instead of `fraction`.
        preconditioned: Whether L is the whole curvature bound, as in `samplers.preconditioned`.
        reflect: As for `myula`.
    """
    check_count("stages", stages)
    integrator = Chebyshev(stages)
    return langevin(
        integrator,
        smoothing or (Huber(0.1) if preconditioned else MoreauYosida()),
        fraction * integrator.published_limit,
        step_size,
        preconditioned=preconditioned,
        reflect=reflect,
    )


def skrock_settings(least: float, greatest: float) -> tuple[int, float]:
    """The stages and step size with which SK-ROCK converges fastest on a Gaussian-like target.

    s = ⌈√(η(κ − 1)/2)⌉ and δ = (ω₀ − 1)/(ω₁·least), with κ = greatest/least. Rounding s up keeps
    the step stable.

    Args:
        least: The least curvature of −log p(x | y), in 1 / (units of x)².
        greatest: The greatest.
    """
    check_positive("the least curvature", least)
    check_positive("the range of curvatures", greatest - least, "Give the least one first.")
    integrator = Chebyshev(math.ceil(math.sqrt(DAMPING / 2 * (greatest / least - 1))))
    first, second = integrator.omegas
    return integrator.stages, min(
        (first - 1) / (second * least), integrator.stability_limit / greatest
    )
