"""Unadjusted Langevin samplers: an integrator, a smoothing and a rule for the step."""

from __future__ import annotations

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import Real, as_float, concrete, reciprocal, scaled
from jaxsapg._core.checks import check_positive
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.eigenvalues import slowest_measurable, slowest_rate
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.unknown import at_starts
from jaxsapg.models import Model, Preconditioner
from jaxsapg.operators import Gram
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._correction import step_correction
from jaxsapg.samplers._densified import densified
from jaxsapg.samplers._integrators import EulerMaruyama, Integrator, LeimkuhlerMatthews
from jaxsapg.samplers._smoothing import Huber, MoreauYosida, Smoothing
from jaxsapg.samplers._target import Target, root_step

# To measure the slowest rate, and that under a prior with this faint a share of the curvature.
_TRIAL_STEPS, _FAINT_SHARE = (1000, 30), 1e-6
# With little friction, long steps resonate with forces that are not linear. They are shortened up
# to this many times: for rounded differences, and for walls and corners in x or in the loss.
_CAUTION, _CORNER_CAUTION = 2.0, 4.0


class Langevin(Sampler):
    """Steps of h = factor / (bound on ∇²U): the whole matrix, or its largest eigenvalue."""

    integrator: Integrator
    smoothing: Smoothing
    factor: Scalar
    fixed_step: Scalar | None
    preconditioned: bool = eqx.field(static=True)
    reflect: bool = eqx.field(static=True)
    corrected: bool = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target = self._target(model)
        inverse_step = self._inverse_step(target)

        def drift(x: Array) -> Array:
            return inverse_step.apply(lambda values: -reciprocal(values), target.grad(x))

        diffuse = functools.partial(root_step, inverse_step)
        noise = state.basis.white_noise(key, model.shape)
        x, memory = self.integrator.step(state.coordinates, state.memory, noise, drift, diffuse)
        if self.reflect:
            x = state.basis.analyse(target.inside(state.basis.synthesise(x)))
        return State(x, state.basis, memory)

    def step_size(self, model: Model) -> Scalar:
        """The step h for this model, in the squared units of x; if preconditioned, the least."""
        return 1 / self._inverse_step(self._target(model)).largest

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        basis = self._target(model).curvature.basis
        coordinates = basis.analyse(x)
        return State(coordinates, basis, self.integrator.init(coordinates))

    def check(self, model: Model) -> None:
        super().check(model)
        if self.fixed_step is None:
            return
        largest = concrete(self.integrator.stability_limit / self._target(model).curvature.largest)
        step = concrete(self.fixed_step)
        if largest is not None and step is not None and step > largest * (1 + 1e-5):
            raise ValueError(
                f"step_size {step:.6g} is unstable on this model; the largest stable value is "
                f"{largest:.6g}"
            )

    def for_prior(self) -> "Langevin":
        # With no data to steady it, the bias of long steps would pass into θ several times over.
        return replace(self, factor=0.4 * self.factor) if self.preconditioned else self

    def refined(self) -> Self | None:
        if self._is_second_order:
            return None
        factor, step = scaled(1 / 4, (self.factor, self.fixed_step))
        return replace(self, factor=factor, fixed_step=step, smoothing=self.smoothing.refined())

    @property
    def is_preconditioned(self) -> bool:
        return self.preconditioned

    def preconditioner_for(self, model: Model) -> Preconditioner | None:
        return (
            model.preconditioner() if self._is_second_order else super().preconditioner_for(model)
        )

    def prepared_for(
        self, model: Model, position: Array | None = None, method: Preconditioner | None = None
    ) -> tuple[Sampler, Model]:
        if not self._is_second_order:
            return super().prepared_for(model, position, method)
        if (method or self.preconditioner_for(model)) == "dense":
            return densified(self, model, position)
        _, fitted = super().prepared_for(model, position, method)
        return self if model.has_structure else _with_momentum(self, fitted, position), fitted

    @property
    def _is_second_order(self) -> bool:
        return isinstance(self.integrator, LeimkuhlerMatthews)

    def _target(self, model: Model) -> Target:
        return Target(model, self.smoothing, walls=not self.reflect)

    def _inverse_step(self, target: Target) -> Gram:
        if self.fixed_step is not None:
            return Gram(1 / self.fixed_step)
        bound = target.curvature if self.preconditioned else Gram(target.curvature.largest)
        return bound.scaled(1 / self.factor)

    def energy(self, model: Model, state: State) -> Scalar:
        return self._target(model).energy(state.coordinates)

    @property
    def is_corrected(self) -> bool:
        return self.corrected

    def score_correction(self, model: Model, state: State) -> Scalar:
        if not self.corrected:
            return super().score_correction(model, state)
        target = self._target(model)
        inverse_step, kept = self._dynamics(target)
        pushed = state.memory - root_step(inverse_step, target.grad(state.coordinates))
        typical = Target(model, self.smoothing.typical(), walls=False).curvature
        return step_correction(typical, state.memory, pushed, kept, model.shape)

    def _dynamics(self, target: Target) -> tuple[Gram, Real]:
        """The inverse of the step, and the share of its velocity that the chain keeps."""
        return self._inverse_step(target), 0.0

    def frozen(self, model: Model) -> Self:
        step = None if self.preconditioned else self.step_size(model)
        return replace(self, smoothing=self.smoothing.frozen(model), fixed_step=step)


class Kinetic(Langevin):
    """The same with momentum, which takes the root of the time that the slowest directions need.

    This is the BAOAB scheme, of which that of Leimkuhler and Matthews is the limit at high
    friction. Its memory is the velocity, and it too is exact on Gaussian targets.
    """

    # The slowest rate of the preconditioned Hessian, and the prior's share when it was measured.
    rate: Scalar
    share: Scalar
    # What a faint prior would leave of it: all, if the bound is tight.
    least_rate: Scalar
    caution: float = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target = self._target(model)
        inverse_step, kept = self._dynamics(target)
        pushed = state.memory - root_step(inverse_step, target.grad(state.coordinates))
        velocity = kept * pushed + jnp.sqrt(1 - kept**2) * state.basis.white_noise(key, model.shape)
        move = root_step(inverse_step, pushed + velocity) / 2
        return State(state.coordinates + move, state.basis, velocity)

    def _dynamics(self, target: Target) -> tuple[Gram, Real]:
        # Where the data say nothing, the rate follows the prior as its weight moves.
        change = jnp.where(self.share > 0, _prior_share(target) * reciprocal(self.share), 1)
        rate = jnp.maximum(self.rate * change, self.least_rate)
        damping = 2 * jnp.sqrt(2 * self.factor * rate)  # critical for the slowest directions
        shortening = 1 + (self.caution - 1) * jnp.exp(-damping)
        kept = jnp.exp(-damping * jax.lax.rsqrt(shortening))
        return self._inverse_step(target).scaled(shortening), kept

    def for_prior(self) -> Langevin:
        return recast(self, Langevin).for_prior()


def _prior_share(target: Target) -> Scalar:
    return target.prior_curvature().largest / target.curvature.largest


@filter_jit
def _with_momentum(sampler: Langevin, model: Model, position: Array | None) -> Kinetic:
    x = model.start(position)
    known = at_starts(model.with_starts(x))
    target = Target(known, sampler.smoothing)
    prior = Target(known, sampler.smoothing, walls=False).prior_curvature()

    def measured(trial: tuple[Scalar, Scalar]) -> Scalar:
        weight, most_steps = trial
        metric = known.likelihood.curvature() + target.prior_curvature().scaled(weight)
        return slowest_rate(
            lambda at: known.likelihood.grad(at) + weight * prior.times(at),
            x,
            lambda vector: metric.times(vector, reciprocal),
            most_steps,
        )

    # The second matters only if the prior's share can change.
    steps = jnp.array(_TRIAL_STEPS) * jnp.array([1, bool(model.unknowns)])
    faint = jnp.minimum(_FAINT_SHARE * reciprocal(_prior_share(target)), 1)
    rate, alone = jax.lax.map(measured, (jnp.array([1.0, faint]), steps))
    least = jnp.where(alone > slowest_measurable(steps[1]), jnp.minimum(alone, rate), 0)
    has_corners = any(not t.is_smooth and t.operator.is_orthogonal for t in known.terms())
    caution = _CORNER_CAUTION if has_corners or not known.likelihood.is_smooth else _CAUTION
    return recast(
        sampler, Kinetic, rate=rate, share=_prior_share(target), least_rate=least, caution=caution
    )


def langevin(
    integrator: Integrator,
    smoothing: Smoothing,
    factor: float,
    step_size: ArrayLike | None = None,
    *,
    preconditioned: bool = False,
    reflect: bool = False,
    corrected: bool = False,
) -> Langevin:
    if not isinstance(smoothing, Smoothing):
        raise TypeError(f"smoothing must be Huber(c) or MoreauYosida(λ), not {smoothing!r}")
    if not 0 < factor <= integrator.stability_limit:
        raise ValueError(
            f"the step factor {factor} is unstable or not positive; the largest stable value is "
            f"{integrator.stability_limit:.6g}"
        )
    if preconditioned and (reflect or step_size is not None):
        raise ValueError("a preconditioned step is a matrix, so it takes no step_size or reflect")
    fixed = None if step_size is None else as_float(step_size)
    if fixed is not None:
        check_positive("step_size", fixed)
    return Langevin(
        integrator, smoothing, as_float(factor), fixed, preconditioned, reflect, corrected
    )


def myula(
    smoothing: Smoothing | None = None,
    *,
    factor: float = 1.0,
    step_size: ArrayLike | None = None,
    reflect: bool = False,
) -> Langevin:
    """The Moreau–Yosida unadjusted Langevin algorithm: x ← x − γ∇U(x) + √(2γ)·ξ.

    Args:
        smoothing: Default: `MoreauYosida()`, with λ = 1/L for a likelihood of curvature L.
        factor: The step is γ = factor / (L + 1/λ). Stable below 2; the bias grows with it.
        step_size: γ itself, in the squared units of x, instead of `factor`.
        reflect: Whether to mirror each sample into the model's bounds, in place of a soft wall
            (Melidonis et al., 2023). Samples then obey a `Box` or positivity exactly.
    """
    return langevin(
        EulerMaruyama(), smoothing or MoreauYosida(), factor, step_size, reflect=reflect
    )


def preconditioned(
    smoothing: Smoothing | None = None, *, factor: float = 1.8, corrected: bool = True
) -> Langevin:
    """A preconditioned, unadjusted Langevin sampler.

    It is the default. A step is x ← x − h∇U(x) + √(2h)·(ξₙ + ξₙ₊₁)/2, with the matrix h = factor /
    (bound on ∇²U). For a blur H and total variation that is factor / (|Ĥ|²/σ² + θ²|D̂|²/c), one
    step size for each frequency, so all frequencies mix at a similar rate. Averaging two noises
    (Leimkuhler and Matthews, 2013) makes the stationary law exact on Gaussian targets at any stable
    step. Where the operator has only a bound on AᵀA, `estimate` and `sample` add as much momentum
    as the slowest directions call for. On a small problem without structure they take the whole
    curvature; see `Model.preconditioner`.

    Args:
        smoothing: Default: `Huber(1.0, narrow=True)`.
        factor: Without units; stable below 2. The bias on other targets grows with it.
        corrected: Whether `estimate` takes that bias out of the score.
            Without this, θ of total variation can be a third too low in heavy noise.
    """
    smoothing = smoothing or Huber(narrow=True)
    return langevin(
        LeimkuhlerMatthews(), smoothing, factor, preconditioned=True, corrected=corrected
    )
