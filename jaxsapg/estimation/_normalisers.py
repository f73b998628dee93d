"""Where ∇ log Z comes from."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, total
from jaxsapg._core.checks import check_count
from jaxsapg._core.unknown import at_starts, find_unknowns
from jaxsapg.likelihoods._base import NoData
from jaxsapg.models import Model
from jaxsapg.priors import Prior, Sum
from jaxsapg.samplers import Sampler, State


class Normaliser(eqx.Module):
    """A source of ∇ log Z for a prior without a closed form: `PriorChain` or `PseudoLikelihood`."""

    # How many times shorter than usual the steps of the unknowns must be.
    _caution: ClassVar[float] = 1.0

    def _init(self, model: Model, sampler: Sampler, x: Array) -> Any:
        return None

    def _advance(self, key: PRNGKeyArray, model: Model, sampler: Sampler, state: Any) -> Any:
        return state

    @abc.abstractmethod
    def _surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        """A function of the model whose gradient estimates that of log Z."""


class _ClosedForm(Normaliser):
    def _surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        value = model.prior.log_normaliser(model.shape)
        return jnp.zeros(()) if value is None else value  # None only if the prior is fixed


class PseudoLikelihood(Normaliser):
    """Give each part of a `Sum` the log Z that it would have alone.

    It needs no second chain. The weights do not maximise p(y), and are larger than those that do,
    but they often restore well (Vidal et al., 2020, section 4.3).
    """

    def _surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        return _separately(model.prior, model.shape)


def _separately(prior: Prior, shape: Shape) -> Scalar:
    if isinstance(prior, Sum):
        return total(_separately(part, shape) for part in prior.parts.values())
    if (value := prior.log_normaliser(shape)) is None:
        raise ValueError(f"{type(prior).__name__} has no closed-form log Z here; use PriorChain()")
    return value


class PriorChain(Normaliser):
    """Estimate ∇ log Z = −E[∇ energy] from a second chain, on the prior (Algorithm 3).

    Attributes:
        sampler: Its kernel, with its own smoothing λ′ and step γ′. Default: the posterior's,
            with shorter steps if it is preconditioned.
        thinning: Its steps for each step of the posterior's chain.
    """

    sampler: Sampler | None = None
    thinning: int = eqx.field(static=True, default=3)
    # A prior chain that lags behind a rising θ looks too rough, which pushes θ up further.
    _caution: ClassVar[float] = 8.0

    def __check_init__(self) -> None:
        check_count("thinning", self.thinning)

    def _init(self, model: Model, sampler: Sampler, x: Array) -> State:
        return (self.sampler or sampler._for_prior())._init(_without_data(model), x)

    def _advance(self, key: PRNGKeyArray, model: Model, sampler: Sampler, state: State) -> State:
        kernel, prior = self.sampler or sampler._for_prior(), _without_data(model)

        def step(index: Array, now: State) -> State:
            return kernel.step(jax.random.fold_in(key, index), prior, now)

        return jax.lax.fori_loop(0, self.thinning, step, state)

    def _surrogate(self, model: Model, sampler: Sampler, state: State) -> Scalar:
        return -(self.sampler or sampler._for_prior())._energy(_without_data(model), state)


def _without_data(model: Model) -> Model:
    return Model(NoData(jax.lax.stop_gradient(model.likelihood)), model.prior)


def default_normaliser(model: Model) -> Normaliser:
    """For a model whose unknowns all have starts."""
    closed_form = at_starts(model.prior).log_normaliser(model.shape)
    return PriorChain() if closed_form is None and find_unknowns(model.prior) else _ClosedForm()
