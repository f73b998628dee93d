"""BlackJAX's kernels as samplers."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float, held, inner, reciprocal
from jaxsapg._core.checks import check_kind, check_probability
from jaxsapg._core.modules import Wrapped
from jaxsapg.models import Model
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._smoothing import Huber
from jaxsapg.samplers._target import Target
from jaxsapg.samplers._tuning import Tuned, Tuning

# Tuning stops here, in posterior standard deviations, in case every proposal is accepted.
_LONGEST_STEP = 100.0


class BlackJax(Tuned):
    algorithm: Callable[..., Any] = eqx.field(static=True)
    parameters: Wrapped
    smoothing: Huber | None
    is_automatic: bool = eqx.field(static=True)

    @property
    def is_preconditioned(self) -> bool:
        return self.is_automatic

    def check(self, model: Model) -> None:
        super().check(model)
        # This raises for a prior that has only a gradient.
        jax.eval_shape(lambda: [term.value(jnp.zeros(model.shape)) for term in model.terms()])

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x, basis = super().init(model, position).position, Target(model, self.smoothing).basis
        tuning = Tuning(as_float(-math.log(x.size) / 4), jnp.ones(()))
        return State(basis.analyse(x), basis, tuning)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        target, settings = Target(model, self.smoothing), self.parameters.unwrapped()

        def coordinates(u: Array) -> Array:
            if not self.is_automatic:
                return target.basis.analyse(u)
            move = target.curvature.apply(lambda v: reciprocal(v) ** 0.5, target.basis.analyse(u))
            return state.coordinates + move

        def log_density(u: Array) -> Scalar:
            # The value of `energy` with the gradient of `grad`.
            at = coordinates(u)
            fixed = held(at)
            return -target.energy(fixed) - inner(target.grad(fixed), at - fixed)

        start = jnp.zeros(model.shape) if self.is_automatic else state.position
        if self.is_automatic:
            length = jnp.minimum(jnp.exp(state.memory.log_scale), _LONGEST_STEP)
            settings = settings | {"step_size": length}
        if _takes(self.algorithm, "inverse_mass_matrix"):
            settings = {"inverse_mass_matrix": jnp.ones(start.size)} | settings
        kernel, (first_key, step_key) = (
            self.algorithm(log_density, **settings),
            jax.random.split(key),
        )
        # Begun afresh, since what BlackJAX remembers is stale once the parameters have moved.
        moved, info = kernel.step(step_key, kernel.init(start, first_key))
        if self.is_automatic and not hasattr(info, "acceptance_rate"):
            raise ValueError("this kernel reports no acceptance rate to tune by; give step_size")
        acceptance = jnp.nan_to_num(as_float(getattr(info, "acceptance_rate", 1.0)))
        tuning = state.memory._replace(acceptance=acceptance)
        return State(coordinates(moved.position), state.basis, tuning)

    def energy(self, model: Model, state: State) -> Scalar:
        return Target(model, self.smoothing).energy(state.coordinates)


def _takes(algorithm: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(algorithm).parameters


def from_blackjax(
    algorithm: Any, smoothing: Huber | None = None, *, acceptance: float = 0.7, **parameters: Any
) -> Sampler:
    """A kernel of BlackJAX, for `estimate` and `sample`: `from_blackjax(blackjax.nuts)`.

    Left without a step size and a mass matrix, the kernel is preconditioned by the model's
    curvature bound and its step is tuned. Given either, it runs on x as BlackJAX itself would.

    Args:
        algorithm: `blackjax.mala`, `blackjax.hmc`, `blackjax.nuts` or the like.
        smoothing: For a prior with corners. Default: that of `Target`. A smooth model is sampled
            as it is.
        acceptance: The acceptance rate that tuning aims at.
        **parameters: For the algorithm, such as `num_integration_steps=10`.
    """
    build = getattr(algorithm, "differentiable", algorithm)
    if not callable(build):
        raise TypeError(
            "pass the algorithm itself, as in from_blackjax(blackjax.mala, step_size=1)"
        )
    check_kind("smoothing", smoothing, Huber | None, "samplers.Huber(0.2)")
    check_probability("acceptance", acceptance)
    supplied = {"inverse_mass_matrix", *["step_size"] * ("inverse_mass_matrix" not in parameters)}
    supplied = {name for name in supplied - set(parameters) if _takes(build, name)}
    try:
        inspect.signature(build).bind(None, **dict.fromkeys(supplied), **parameters)
    except TypeError as error:
        raise TypeError(f"the parameters do not suit this BlackJAX algorithm: {error}") from None
    is_automatic = "step_size" in supplied
    return BlackJax(as_float(acceptance), build, Wrapped(parameters), smoothing, is_automatic)
