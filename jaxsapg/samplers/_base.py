"""The sampler interface."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import require_known
from jaxsapg.models import Model
from jaxsapg.operators._gram import Basis


class State(eqx.Module):
    """Where a chain is. Read `position`; the fields are private to the sampler."""

    _coordinates: Array
    _basis: Basis
    _memory: Any

    @property
    def position(self) -> Array:
        """The current sample x; of a `LatentModel`, its latent variables laid end to end."""
        return self._basis.synthesise(self._coordinates)


class Sampler(eqx.Module):
    """A Markov kernel for p(x | y): a pure `init` and `step`, to be scanned.

    `step` takes the model each time, so its parameters may move between steps.
    """

    _samples_unknowns: ClassVar[bool] = False

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        """The state at `position`. Default: a rough fit to the data."""
        self._check(model)
        return self._begin(model, model._checked(position))

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        """One transition."""

    @abc.abstractmethod
    def _init(self, model: Model, x: Array) -> State: ...

    def _begin(self, model: Model, position: Array | None) -> State:
        return self._init(model, model._start(position))

    def _check(self, model: Model) -> None:
        """Raise, where values are known outside `jit`, if this sampler cannot run on the model."""
        if not self._samples_unknowns:
            require_known(model)

    @property
    def _has_fixed_step(self) -> bool:
        return False

    def _tuned(self, state: State, gain: Scalar) -> State:
        """The state after one step of self-tuning. The gain is 0 once burn-in is over."""
        return state

    def _for_prior(self) -> "Sampler":
        """The kernel that samples the prior under the same smoothing."""
        return self

    def _energy(self, model: Model, state: State) -> Scalar:
        """−log of the density that this sampler aims at, without normalisers."""
        return model.energy(model._unpacked(state.position))

    def _model_at(self, model: Model, state: State) -> Model:
        """The model with the current values of any parameters that are sampled too."""
        return model

    def _traced(self, state: State) -> dict[str, Array]:
        """Small quantities to record at every draw."""
        return {}

    def _frozen(self, model: Model) -> Self:
        """A copy that keeps the step size and smoothing it would choose for this model."""
        return self


class Tuning(NamedTuple):
    """The memory of a Metropolis sampler: a scale to tune, and how the last proposals fared."""

    log_scale: Array
    acceptance: Array


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio), and 0 for a proposal whose density could not be evaluated."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


class Tuned(Sampler):
    """A sampler whose memory is a `Tuning`, adapted during warm-up."""

    target_acceptance: Scalar

    def _tuned(self, state: State, gain: Scalar) -> State:
        log_scale, acceptance = state._memory
        log_scale = log_scale + gain * (acceptance - self.target_acceptance)
        return replace(state, _memory=Tuning(log_scale, acceptance))

    def _traced(self, state: State) -> dict[str, Array]:
        return {"acceptance": jnp.mean(state._memory.acceptance)}
