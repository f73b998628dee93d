"""The sampler interface."""

import abc
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Scalar

from jaxsapg._model import Model
from jaxsapg.operators._gram import Basis


class State(eqx.Module):
    """Where a chain is. Read `position`; the fields are private to the sampler."""

    _coordinates: Array
    _basis: Basis
    _memory: Any

    @property
    def position(self) -> Array:
        """The current sample x."""
        return self._basis.synthesise(self._coordinates)


class Sampler(eqx.Module):
    """A Markov kernel for p(x | y): a pure `init` and `step`, to be scanned.

    `step` takes the model each time, so its parameters may move between steps.
    """

    @abc.abstractmethod
    def init(self, model: Model, position: ArrayLike | None = None) -> State:
        """The state at `position`. Default: a rough fit to the data."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        """One transition."""

    def _energy(self, model: Model, state: State) -> Scalar:
        """−log of the density that this sampler aims at, without normalisers."""
        return model.energy(state.position)

    def _frozen(self, model: Model) -> Self:
        """A copy that keeps the step size and smoothing it would choose for this model."""
        return self
