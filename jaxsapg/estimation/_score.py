"""The stochastic gradient of −log p(y | unknowns), and the chains that it is taken from.

A penalty on a parameter that is not smooth enters as a gradient mapping, which any optimiser can
follow.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import Real, add_scaled, reciprocal
from jaxsapg._core.unknown import fill, find_unknowns
from jaxsapg.estimation._coordinates import Coordinates, Named
from jaxsapg.estimation._normalisers import Normaliser
from jaxsapg.models import Model
from jaxsapg.priors import Prior
from jaxsapg.samplers import Sampler, State, forgetting_time

Penalties = dict[str, Prior | Callable[[Array], Scalar]]


class Chains(NamedTuple):
    posterior: State
    normaliser: Any
    # Of several signals, those that were moved last.
    batch: Array | None = None


class Score(eqx.Module):
    """Everything here takes the unknowns as a `point` on the optimiser's scale."""

    model: Model
    sampler: Sampler
    normaliser: Normaliser
    penalties: Penalties

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(find_unknowns(self.model))

    def model_at(self, point: Named) -> Model:
        return fill(self.model, self.coordinates.decode(point))

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return math.prod(self.model.shape)

    @property
    def is_exact(self) -> bool:
        """Whether `loss` is −log p(y) itself, up to a constant."""
        return self.sampler.has_exact_score and self.normaliser.is_exact

    def start(self, point: Named, x: Array) -> Chains:
        model = self.model_at(point)
        return Chains(self.sampler.init(model, x), self.normaliser.init(model, self.sampler, x))

    def move(self, key: PRNGKeyArray, point: Named, chains: Chains, gain: Scalar) -> Chains:
        """`gain` is that of the samplers' self-tuning."""
        model, other_key = self.model_at(point), jax.random.fold_in(key, 1)
        return Chains(
            self.sampler.tuned(self.sampler.step(key, model, chains.posterior), gain),
            self.normaliser.advance(other_key, model, self.sampler, chains.normaliser, gain),
        )

    def memory_time(
        self, key: PRNGKeyArray, point: Named, chains: Chains, moves: Array, share: Real
    ) -> Scalar:
        """The moves that the slower chain needs to forget where it is; `moves` at most are made."""
        if self.is_exact:
            return jnp.zeros(())
        model, sampler = self.model_at(point), self.sampler
        return jnp.maximum(
            forgetting_time(key, model, sampler, chains.posterior, steps=moves, share=share),
            self.normaliser.memory_time(key, model, sampler, chains.normaliser, moves, share),
        )

    def packed(self, chains: Chains) -> Array:
        return chains.posterior.position

    def position(self, chains: Chains) -> PyTree[Array]:
        return self.model.unpack(self.packed(chains))

    def joint(self, point: Named, chains: Chains, *, for_curvature: bool) -> Scalar:
        """−log p(x, y | unknowns), with a log Z that has the right gradient or else Hessian."""
        model = self.model_at(point)
        log_z = self.normaliser.bend if for_curvature else self.normaliser.surrogate
        energy = self.sampler.energy(model, chains.posterior) + model.likelihood.log_normaliser()
        return energy + log_z(model, self.sampler, chains.normaliser)

    def correction(self, point: Named, chains: Chains) -> Scalar:
        return self.sampler.score_correction(self.model_at(point), chains.posterior)

    def loss(self, point: Named, chains: Chains, *, for_curvature: bool = False) -> Scalar:
        """By Fisher's identity its mean gradient is that of −log p(y)."""
        return self.joint(point, chains, for_curvature=for_curvature) + self._smooth_penalty(point)

    def _smooth_penalty(self, point: Named) -> Real:
        values = self.coordinates.decode(point)
        return sum(p(values[n]) for n, p in self.penalties.items() if not isinstance(p, Prior))

    def gradient(self, point: Named, chains: Chains) -> Named:
        return self.gradients(point, chains)[0]

    def gradients(self, point: Named, chains: Chains) -> tuple[Named, Named]:
        """That of the loss with the sampler's correction; and the correction, if there is one."""
        gradient = jax.grad(self.loss)(point, chains)
        if not self.sampler.is_corrected:
            return gradient, {}
        correction = jax.grad(self.correction)(point, chains)
        return add_scaled(gradient, 1, correction), correction

    def proximal_step(
        self, point: Named, gradient: Named, information: Named, length: Real
    ) -> tuple[Named, Named]:
        """For each unknown with a non-smooth penalty: where a proximal gradient step lands, and the
        gradient that a plain step would need to land there. Any optimiser can follow the latter.
        """
        landed, mapped = {}, {}
        for name, penalty in self.penalties.items():
            if isinstance(penalty, Prior):
                step = length * reciprocal(jnp.max(information[name]))
                landed[name] = penalty.prox(point[name] - step * gradient[name], step)
                mapped[name] = (point[name] - landed[name]) * reciprocal(step)
        return landed, mapped
