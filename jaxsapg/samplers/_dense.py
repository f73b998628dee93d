"""Kernels for small problems, preconditioned with the whole curvature of data and prior."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import reciprocal, total
from jaxsapg._core.random import normal
from jaxsapg._core.whitening import Factors, Whitening
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors import Term
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._correction import step_correction
from jaxsapg.samplers._smoothing import Smoothing


class Smoothed(eqx.Module):
    """The posterior in pixels, without the bounds on single entries."""

    model: Model
    terms: tuple[Term, ...]

    def __init__(self, model: Model, smoothing: Smoothing):
        free = tuple(term for term in model.terms() if not term.is_box)
        self.model, self.terms = model, smoothing.smoothed(free, model)

    @property
    def sides(self) -> tuple[Factors, Factors]:
        data = self.model.likelihood.curvature_factors()
        assert data is not None
        return data, [term.factors() for term in self.terms]

    def energy(self, x: Array) -> Scalar:
        parts = (term.penalty.monitored(term.operator(x)) for term in self.terms)
        return total([self.model.likelihood.smoothed_energy(x), *parts])

    def grad(self, x: Array) -> Array:
        return total([self.model.likelihood.grad(x), *(term.grad(x) for term in self.terms)])


class Dense(Sampler):
    """A kernel that stands in for `preconditioned` on one model. Its state is in pixels."""

    smoothing: Smoothing
    whitening: Whitening
    # The kernel that it stands in for, whose chains on the prior need no data.
    plain: Sampler

    def energy(self, model: Model, state: State) -> Scalar:
        return Smoothed(model, self.smoothing).energy(state.coordinates)

    def for_prior(self) -> Sampler:
        return self.plain.for_prior()


class DenseLangevin(Dense):
    """The step of Leimkuhler and Matthews, in the whitened coordinates."""

    factor: Scalar
    corrected: bool = eqx.field(static=True)

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        return State(x, memory=jnp.zeros(x.size))

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        length, pushed = self._pushed(Smoothed(model, self.smoothing), state)
        noise = normal(key, pushed.shape)
        move = self.whitening.push(length * (pushed + noise) / 2)
        return State(state.coordinates + move, memory=noise)

    @property
    def is_corrected(self) -> bool:
        return self.corrected

    def score_correction(self, model: Model, state: State) -> Scalar:
        if not self.corrected:
            return super().score_correction(model, state)
        typical = Smoothed(model, self.smoothing.typical())
        metric = Gram(self.whitening.curvature(typical.sides, jnp.mean))
        _, pushed = self._pushed(Smoothed(model, self.smoothing), state)
        return step_correction(metric, state.memory, pushed, 0.0, pushed.shape)

    def _pushed(self, target: Smoothed, state: State) -> tuple[Array, Array]:
        length = jnp.sqrt(2 * self.factor * reciprocal(self.whitening.curvature(target.sides)))
        force = self.whitening.pull(jax.lax.stop_gradient(target.grad(state.coordinates)))
        return length, state.memory - length * force
