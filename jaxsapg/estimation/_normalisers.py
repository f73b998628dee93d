"""Where ∇ log Z comes from."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Real, held, inner, reciprocal, total
from jaxsapg._core.checks import check_count
from jaxsapg._core.printing import Printed
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.estimation._no_data import without_data
from jaxsapg.models import Model
from jaxsapg.priors import Box, Denoiser, Prior, Sum, Term
from jaxsapg.samplers import Sampler, State, Target, forgetting_time

_MOST_SLOWING = 16


class Normaliser(Printed):
    """A source of ∇ log Z for a prior without a closed form: `PriorChain` or `PseudoLikelihood`."""

    # How many times shorter than usual the steps of the unknowns must be.
    caution: ClassVar[float] = 1.0
    # Whether `surrogate` is free of noise.
    is_exact: ClassVar[bool] = True

    def caution_at(self, model: Model) -> Real:
        # The same at these values of the unknowns.
        return self.caution

    def init(self, model: Model, sampler: Sampler, x: Array) -> Any:
        return None

    def advance(
        self, key: PRNGKeyArray, model: Model, sampler: Sampler, state: Any, gain: Scalar
    ) -> Any:
        return state

    def memory_time(
        self,
        key: PRNGKeyArray,
        model: Model,
        sampler: Sampler,
        state: Any,
        moves: Array,
        share: Real,
    ) -> Scalar:
        # The `forgetting_time` of any chain, in calls of `advance`.
        return jnp.zeros(())

    @abc.abstractmethod
    def surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        """A function of the model whose gradient estimates that of log Z."""

    def bend(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        # A function of the model whose Hessian has the size of that of log Z.
        return self.surrogate(model, sampler, state)


class ClosedForm(Normaliser):
    def surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        value = model.packed_prior.log_normaliser(model.shape)
        return jnp.zeros(()) if value is None else value  # None only if the prior is fixed


class _Determinant(Normaliser):
    """Of a small Gaussian prior, by the kernel that integrates it out."""

    kernel: Sampler

    def surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        return -self.kernel.energy(without_data(model), State(jnp.zeros(model.shape)))


class PseudoLikelihood(Normaliser):
    """Give each part of a `Sum` the log Z that it would have alone.

    It needs no second chain. The weights do not maximise p(y), and are larger than those that do,
    but they often restore well (Vidal et al., 2020, section 4.3).
    """

    def surrogate(self, model: Model, sampler: Sampler, state: Any) -> Scalar:
        values = (part.log_normaliser(model.shape) for part in _parts(model.packed_prior))
        return total([jnp.zeros(()), *(value for value in values if value is not None)])


def _parts(prior: Prior) -> list[Prior]:
    if isinstance(prior, Sum):
        return [inner for part in prior.parts.values() for inner in _parts(part)]
    return [prior]


class PriorChain(Normaliser):
    """Estimate ∇ log Z = −E[∇ energy] from a second chain, on the prior (Algorithm 3).

    Attributes:
        sampler: Its kernel, with its own smoothing λ′ and step γ′. Default: the posterior's,
            with shorter steps if it is preconditioned.
        thinning: Its steps for each step of the posterior's chain. The walls of a constraint
            shorten the default kernel's steps, and it then takes as many times more, up to 16.
    """

    sampler: Sampler | None = None
    thinning: int = eqx.field(static=True, default=3)
    # A prior chain that lags behind a rising θ looks too rough, which pushes θ up further.
    caution: ClassVar[float] = 8.0
    is_exact: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("thinning", self.thinning)

    def caution_at(self, model: Model) -> Real:
        # Where weights differ from place to place, the greatest sets the chain's step for all. The
        # unknowns must slow down as the chain does, or one runs away while the others' regions
        # stand still.
        def contrast(term: Term) -> Real:
            stiffness = term.factors()[1].values if term.is_smooth else term.penalty.stiffness()
            if stiffness is None or not stiffness.ndim or term.operator.is_orthogonal:
                return 1.0
            shares = stiffness * reciprocal(jnp.max(stiffness))
            return jnp.sum(reciprocal(shares)) / jnp.count_nonzero(shares)

        return self.caution * jnp.max(jnp.array([1.0, *map(contrast, model.terms())]))

    def init(self, model: Model, sampler: Sampler, x: Array) -> State:
        return (self.sampler or sampler.for_prior()).init(without_data(model), x)

    def advance(
        self, key: PRNGKeyArray, model: Model, sampler: Sampler, state: State, gain: Scalar
    ) -> State:
        kernel, prior = self.sampler or sampler.for_prior(), without_data(model)

        def step(index: Array, now: State) -> State:
            return kernel.tuned(kernel.step(jax.random.fold_in(key, index), prior, now), gain)

        return jax.lax.fori_loop(0, self._steps(prior), step, state)

    def _steps(self, prior: Model) -> int | Array:
        if self.sampler is not None or not any(t.penalty.is_constraint for t in prior.terms()):
            return self.thinning
        walled, free = (Target(prior, walls=walls).curvature.largest for walls in (True, False))
        return self.thinning * jnp.ceil(jnp.minimum(walled / free, _MOST_SLOWING)).astype(int)

    def memory_time(
        self,
        key: PRNGKeyArray,
        model: Model,
        sampler: Sampler,
        state: State,
        moves: Array,
        share: Real,
    ) -> Scalar:
        def felt(x: Array) -> list:
            # An improper prior never forgets along its null space, and need not.
            return [term.operator(x) for term in model.terms() if not term.penalty.is_constraint]

        kernel, prior = self.sampler or sampler.for_prior(), without_data(model)
        each = self._steps(prior)
        steps = each * moves
        time = forgetting_time(key, prior, kernel, state, steps=steps, share=share, view=felt)
        return time / each

    def surrogate(self, model: Model, sampler: Sampler, state: State) -> Scalar:
        kernel, prior = self.sampler or sampler.for_prior(), without_data(model)
        return -kernel.energy(prior, state) - kernel.score_correction(prior, state)

    def bend(self, model: Model, sampler: Sampler, state: State) -> Scalar:
        # That Hessian is mostly the variance of the energy's derivative, which by the Brascamp–Lieb
        # bound is about the squared change of the force on x, over the curvature in x.
        target = Target(without_data(model))
        force = target.grad(held(target.basis.analyse(state.position)))
        change = force - held(force)
        return inner(change, held(target.curvature).apply(reciprocal, change)) / 4


def has_closed_form(model: Model) -> bool:
    return not find_unknowns(model.prior) or model.packed_prior.has_normaliser(model.shape)


def denoiser_of(model: Model) -> Denoiser | None:
    """The prior, if it is a `Denoiser` with at most some known bounds beside it."""
    others = [p for p in _parts(model.prior) if not isinstance(p, Box) or find_unknowns(p)]
    return others[0] if len(others) == 1 and isinstance(others[0], Denoiser) else None


def normaliser_for(
    model: Model, chosen: Normaliser | None, sampler: Sampler, is_dense: bool
) -> Normaliser:
    """For a model whose unknowns all have starts. Its values count, so call it outside `jit`."""
    if isinstance(chosen, PseudoLikelihood):
        for part in _parts(model.packed_prior):
            if not part.has_normaliser(model.shape):
                name = type(part).__name__
                raise ValueError(f"{name} has no closed-form log Z here; use PriorChain()")
    if chosen is not None or has_closed_form(model):
        return chosen or ClosedForm()
    # Score matching needs no log Z, and a denoiser's bounds are rarely met.
    if (denoiser := denoiser_of(model)) and denoiser.has_normaliser(model.shape):
        return PseudoLikelihood()
    if is_dense:
        return _Determinant(sampler.prepared_for(without_data(model), None, "dense")[0])
    return PriorChain()
