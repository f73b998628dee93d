"""Complete settings for `estimate`."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax

from jaxsapg._core.arrays import Shape
from jaxsapg._core.checks import check_count, check_kind
from jaxsapg._core.printing import Printed
from jaxsapg._core.unknown import Unknown, at_starts
from jaxsapg.estimation._history import Averaging, LastHalf, ThreePhase
from jaxsapg.estimation._normalisers import Normaliser
from jaxsapg.estimation._stopping import RelativeChange, Settled, Stopping
from jaxsapg.estimation._transforms import (
    clip_relative,
    power_schedule,
    scale_by_hessian,
    scale_by_information,
    scale_by_name,
    scale_by_size,
)
from jaxsapg.models import Model, has_unknown_operator
from jaxsapg.priors import Prior
from jaxsapg.samplers import Huber, MoreauYosida, Sampler, myula, preconditioned, spike_gibbs

SCHEDULE = power_schedule(10.0, 0.6, ceiling=1.0)
_SLOW_SCHEDULE = power_schedule(100.0, 0.6, ceiling=1.0)


class Recipe(Printed):
    """Every setting of `estimate`. Start from `scale_free()` or `published()`."""

    sampler: Sampler
    optimizer: Any = eqx.field(static=True)
    averaging: Averaging
    stop: Stopping
    normaliser: Normaliser | None = None
    warmup: int = eqx.field(static=True, default=0)
    samples_per_step: int = eqx.field(static=True, default=1)
    max_steps: int | None = eqx.field(static=True, default=None)
    # Starts and bounds, by name, for the unknowns that do not state their own.
    defaults: dict[str, Unknown] = eqx.field(default_factory=dict)
    # Runs to make when σ is unknown, each with the sampler tuned to the estimate of the last.
    noise_stages: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_count("warmup", self.warmup, 0)
        check_count("samples_per_step", self.samples_per_step)
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps)
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            check_kind(
                "optimizer", self.optimizer, optax.GradientTransformation, "optax.adam(0.05)"
            )
        check_kind("sampler", self.sampler, Sampler, "samplers.myula()")
        check_kind("averaging", self.averaging, Averaging, "estimation.LastHalf()")
        check_kind("stop", self.stop, Stopping, "estimation.Settled(0.01)")
        check_kind("normaliser", self.normaliser, Normaliser | None, "estimation.PriorChain()")


def _momentum_optimizer(
    decay: float, schedule: optax.Schedule, reach: float
) -> optax.GradientTransformation:
    return optax.chain(
        scale_by_information(),
        clip_relative(0.5),
        optax.trace(decay),
        optax.scale_by_learning_rate(schedule),
        clip_relative(reach),
    )


# Optimisers are compared by identity, so equal settings must give the same one or JAX recompiles.
# Checkpoints record these names.
OPTIMIZERS = {
    "momentum": _momentum_optimizer(0.6, SCHEDULE, 0.5),
    "slow momentum": _momentum_optimizer(0.9, _SLOW_SCHEDULE, 0.1),
    # Counts have skewed scores, so a limit that does not fade with the steps would bias them.
    "no momentum": optax.chain(
        scale_by_information(), optax.scale_by_learning_rate(SCHEDULE), clip_relative(0.5)
    ),
    "newton": optax.chain(scale_by_hessian(), optax.scale_by_learning_rate(SCHEDULE)),
}


@functools.cache
def _published_optimizer(gain: float) -> optax.GradientTransformation:
    return optax.chain(
        scale_by_size(),
        scale_by_name({"sigma": 1 / 4}),  # the gain is stated for log σ², and we move log σ
        optax.scale_by_learning_rate(power_schedule(gain, 0.8, first=2)),
    )


def scale_free() -> Recipe:
    """The default: no setting has units, and it stops only when the estimate has settled.

    It pairs the `preconditioned` sampler with steps of min(1, 10·n^−0.6) along the score divided
    by its information, with momentum, averages the last half of the run, and stops on `Settled()`.
    Given no recipe, `estimate` also lowers the sampler's factor to 1 for ℓ1 priors and bounds.
    """
    return Recipe(preconditioned(), OPTIMIZERS["momentum"], LastHalf(), Settled())


def semi_blind(tolerance: float = 0.005) -> Recipe:
    """The default where the operator has unknowns, such as the width of a PSF.

    x pins those down far more tightly than y does, so steps scaled by the information are short.
    This recipe has more momentum and a later decay than `scale_free`, and a sampler step factor of
    1, since longer steps overshoot after each change of the operator and drive it away.
    """
    stop = Settled(tolerance, min_steps=200)
    return Recipe(preconditioned(factor=1.0), OPTIMIZERS["slow momentum"], LastHalf(), stop)


def unsmoothed() -> Recipe:
    """The recipe for θ of the prior as written, such as total variation with its corner.

    It is `scale_free` with a knee of 0.2 in place of 1. The smoothed energy differs only where
    θ‖u‖ is below the knee c, which moves θ in proportion to c² or less: by under 1 % here. The
    chain is slower in proportion to 1/c.
    """
    return dataclasses.replace(scale_free(), sampler=preconditioned(Huber(0.2, narrow=True)))


def _for_spikes() -> Recipe:
    """Heights are drawn one at a time, so they lag behind the operator, and momentum overshoots.

    The count of k spikes is uncertain by 1/√k, which is rarely less than the tolerance. The first
    sweeps clear the noise out of the start.
    """
    stop, optimizer = Settled(0.1, min_steps=300), OPTIMIZERS["no momentum"]
    return Recipe(spike_gibbs(), optimizer, LastHalf(), stop, warmup=5, max_steps=1500)


def default_recipe(model: Model) -> Recipe:
    if model.prior.has_point_mass:
        return _for_spikes()
    if has_unknown_operator(model.likelihood):
        return semi_blind()
    # Long steps jump over a corner in x itself, of which the correction takes away only most.
    if _has_corners_in_x(model.prior, model.shape[model.likelihood.is_complex :]):
        return dataclasses.replace(scale_free(), sampler=preconditioned(factor=1.0))
    return scale_free()


def for_exact_score(recipe: Recipe) -> Recipe:
    """Newton's method, which needs a step for each factor of e to go, and then a few more."""
    return dataclasses.replace(
        recipe, optimizer=OPTIMIZERS["newton"], stop=Settled(min_steps=20), max_steps=200
    )


def _has_corners_in_x(prior: Prior, shape: Shape) -> bool:
    terms = eqx.filter_eval_shape(
        lambda: at_starts(prior.with_starts(jnp.ones(shape))).terms(shape)
    )
    return any(not term.is_smooth and term.operator.is_orthogonal for term in terms)


def published(*, gain: float = 10.0, tolerance: float = 1e-3, warmup: int = 300) -> Recipe:
    """The settings behind Tables 1 to 3 of Vidal et al. (2020). They assume pixels in 0–255.

    MYULA with λ = min(5σ², 2) and γ = 0.98/(1/σ² + 1/λ); steps of gain·n^−0.8/d on log θ from
    θ₀ = 0.01 within [0.001, 1]; the mean after 20 iterations; and `RelativeChange(tolerance)`.

    An unknown σ needs a lower bound. It is then estimated in three stages (their Algorithm 4): λ
    and γ are set from that bound in the first. The others take σ, λ, γ and the chain from the
    stage before, and start θ afresh.
    """
    return Recipe(
        myula(MoreauYosida(multiple=5.0, cap=2.0, iterations=3), factor=0.98),
        _published_optimizer(gain),
        ThreePhase(burn_in=20),
        RelativeChange(tolerance),
        warmup=warmup,
        max_steps=4000,
        defaults={"theta": Unknown(0.01, lower=1e-3, upper=1.0)},
        noise_stages=3,
    )
