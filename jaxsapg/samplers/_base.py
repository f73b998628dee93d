"""The sampler interface."""

from __future__ import annotations

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.checks import check_kind
from jaxsapg._core.printing import Printed
from jaxsapg._core.unknown import require_known
from jaxsapg.models import Model, Preconditioner
from jaxsapg.operators import Basis


class State(Printed):
    """Where a chain is: `State(x)`, or with more to remember, `State(x, memory=velocity)`.

    Attributes:
        coordinates: Those of the sample in `basis`.
        basis: Default: pixels.
        memory: Any pytree of arrays, whose shapes stay the same from step to step.
    """

    coordinates: Array
    basis: Basis = eqx.field(default_factory=Basis)
    memory: Any = None

    def __check_init__(self) -> None:
        check_kind("basis", self.basis, Basis, "operators.Basis()")

    @property
    def position(self) -> Array:
        """The current sample x; of a `LatentModel`, its latent variables laid end to end."""
        return self.basis.synthesise(self.coordinates)

    def in_basis(self, basis: Basis) -> "State":
        """The same sample in another basis of the same kind, as an SVD gives on another machine."""
        if not jax.tree.leaves(basis):
            return self
        is_same = jnp.asarray(eqx.tree_equal(*jax.tree.map(jnp.asarray, (self.basis, basis))))
        coordinates = jnp.where(is_same, self.coordinates, basis.analyse(self.position))
        return State(coordinates, basis, self.memory)


class Sampler(Printed):
    """A Markov kernel for p(x | y): a pure `init` and `step`, to be scanned.

    A subclass needs `step`. It gets the model each time, since `estimate` moves the parameters
    between steps; so keep no gradient or density in the state.
    """

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        """The state at `position`. Default: a rough fit to the data."""
        self.check(model)
        return State(model.start(position))

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        """One transition."""

    def energy(self, model: Model, state: State) -> Scalar:
        """−log of the density that this sampler aims at, without the normalisers.

        `estimate` follows its gradient in the unknowns. Default: `model.energy`.
        """
        return model.energy(model.unpack(state.position))

    def score_correction(self, model: Model, state: State) -> Scalar:
        """A function of the model whose gradient `estimate` adds to that of `energy`.

        It may take away the bias of the sampler's steps, or noise. Default: 0.
        """
        return jnp.zeros(())

    @property
    def is_corrected(self) -> bool:
        """Whether it has a `score_correction`. If that is large, the status is `biased`."""
        return False

    @property
    def has_exact_score(self) -> bool:
        """Whether `energy` has x integrated out, so that its gradient is free of noise."""
        return False

    def moments(self, model: Model, state: State) -> tuple[Array, Array] | None:
        """The mean and variance of each entry, if known exactly; `sample` then reports those."""
        return None

    def check(self, model: Model) -> None:
        """Raise if this sampler cannot run on the model. Default: on unknowns or exact zeros."""
        require_known(model)
        if model.prior.has_point_mass:
            raise ValueError(
                "this sampler moves under a density, and would never reach the exact zeros of "
                f"{type(model.prior).__name__}; leave it out, or use samplers.spike_gibbs()"
            )

    def tuned(self, state: State, gain: Scalar) -> State:
        """The state after self-tuning, which follows each step.

        The gain falls from 1, and in `sample` is 0 once burn-in is over.
        """
        return state

    def traced(self, state: State) -> dict[str, Array]:
        """Small quantities for `Posterior.traces`, among them any unknowns that are drawn too."""
        return {}

    def for_prior(self) -> "Sampler":
        """The kernel with which `PriorChain` samples the prior under the same smoothing."""
        return self

    def refined(self) -> "Sampler | None":
        """If its bias can be large, a copy with a quarter of it, for `estimate` to compare."""
        return None

    @property
    def is_preconditioned(self) -> bool:
        """Whether it uses the whole curvature bound, and so gains from an operator's structure."""
        return False

    def preconditioner_for(self, model: Model) -> Preconditioner | None:
        """How `prepared_for` treats this model unless told; see `Model.preconditioner`."""
        return model.preconditioner(dense=False) if self.is_preconditioned else None

    def prepared_for(
        self, model: Model, position: Array | None = None, method: Preconditioner | None = None
    ) -> tuple["Sampler", Model]:
        """The kernel and the model to run, which `estimate` and `sample` ask for once.

        Default: this one, and `model.conditioned()` if it `is_preconditioned`.
        """
        if method == "dense":
            raise ValueError("only `samplers.preconditioned()` has a dense form; use that sampler")
        if method is None and not self.is_preconditioned:
            return self, model
        return self, model.conditioned(position, method=method)

    def frozen(self, model: Model) -> Self:
        """A copy that keeps, on any model, the step and smoothing that it chooses for this one."""
        return self
