"""The SAPG iteration: a sampler moves the signal and an optimiser moves the unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import add_scaled, scaled
from jaxsapg._core.modules import replace
from jaxsapg._core.printing import Printed, call_text
from jaxsapg._core.tuning import tuning_gain
from jaxsapg.estimation._coordinates import Named, Scales
from jaxsapg.estimation._information import Information, newton_hessian
from jaxsapg.estimation._optimizer import bounded_update
from jaxsapg.estimation._recipes import SCHEDULE
from jaxsapg.estimation._score import Chains, Score

# An information that has no closed form is measured this often while the step count doubles.
_REFRESHES = 16


class SAPGState(Printed):
    """Where an SAPG run is: a pytree of arrays, for the carry of a `lax.scan`.

    Attributes:
        point: The unknowns on the optimiser's scale, which is log θ by default.
        optimizer_state: That of the Optax optimiser.
        steps: The updates made.
    """

    point: Named
    optimizer_state: optax.OptState
    steps: Int[Array, ""]
    _chains: Chains
    _information: Information
    # Of a corrected score, the running mean of the correction.
    _correction: Named
    _moves: Int[Array, ""]
    _scales: Scales = eqx.field(static=True)

    @property
    def params(self) -> Named:
        """The current iterate by name, in the unknowns' own units."""
        return self._scales.decode(self.point)

    def __repr__(self) -> str:
        return call_text(self, without=("optimizer_state",))


class SAPGInfo(NamedTuple):
    """What one step saw, in dicts by the unknowns' names and on the optimiser's scale.

    Attributes:
        score: An estimate of ∇ log p(y | unknowns), less any penalties, before the update.
        information: The curvature of −log p(x, y), by which the default optimiser divides it.
        point: The iterate after the update. `estimate` averages these over the second half.
    """

    score: Named
    information: Named
    point: Named

    def __repr__(self) -> str:
        return call_text(self)


def mean_over(count: int | Array, advance: Callable, carry: Any, like: Any) -> tuple[Any, Any]:
    """Repeat `advance` and average what it emits. A single pass stays in the caller's loop body."""
    if isinstance(count, int) and count == 1:
        return advance(carry)

    def once(_: int, now: tuple[Any, Any]) -> tuple[Any, Any]:
        moved, emitted = advance(now[0])
        return moved, jax.tree.map(jnp.add, now[1], emitted)

    zeros = jax.tree.map(jnp.zeros_like, like)
    carry, sums = jax.lax.fori_loop(0, count, once, (carry, zeros))
    return carry, jax.tree.map(lambda leaf: leaf / count, sums)


def _averaged(mean: Named, new: Named, count: Array) -> Named:
    """Step n has a weight in proportion to n³, so the first half of a run has a sixteenth."""
    return add_scaled(mean, 4 / (count + 4), add_scaled(new, -1, mean))


class SAPG(Printed):
    """A pure `init` and `step` for one model, which `sapg` makes."""

    _score: Score
    _position: Array
    _optimizer: Any = eqx.field(static=True)
    _warmup: int = eqx.field(static=True)
    _samples_per_step: int = eqx.field(static=True)

    def init(self, key: PRNGKeyArray) -> SAPGState:
        """The unknowns at their starts, and the chain after any warm-up."""
        return self._warmed_up(key)[1]

    def step(self, key: PRNGKeyArray, state: SAPGState) -> tuple[SAPGState, SAPGInfo]:
        """One update of the unknowns along the score, and one move of the chain."""
        score, point = self._score, state.point
        gradient, correction = score.gradients(point, state._chains)
        if further := self._samples_per_step - 1:

            def sample(now: tuple[PRNGKeyArray, SAPGState]) -> tuple[tuple, Named]:
                key, moved = self._walked(*now)
                return (key, moved), score.gradient(point, moved._chains)

            (key, state), others = mean_over(further, sample, (key, state), gradient)
            gradient = scaled(1 / (further + 1), add_scaled(gradient, further, others))

        information, chains = state._information.values, state._chains
        landed, mapped = score.proximal_step(point, gradient, information, SCHEDULE(state.steps))
        gradient |= mapped
        updates, optimizer_state = bounded_update(
            self._optimizer,
            gradient,
            state.optimizer_state,
            point,
            score.coordinates.bounds(),
            information=scaled(score.normaliser.caution_at(score.model_at(point)), information),
            hessian=newton_hessian(score, point, chains, gradient, information),
            unit=score.coordinates.reach(point, information),
            size=score.size,
        )
        updated = add_scaled(point, 1, updates)
        # The move starts from the x that the score saw, so XLA computes what they share only once.
        # A corrected score shares the whole drift, if the move keeps the unknowns as they were.
        moved = self._moved(key, state if correction else replace(state, point=updated))
        state = replace(
            moved,
            point=updated,
            optimizer_state=optimizer_state,
            steps=state.steps + 1,
            _information=self._refreshed(state),
            _correction=_averaged(state._correction, correction, state.steps),
        )
        return state, SAPGInfo(scaled(-1, gradient), information, updated | landed)

    def position(self, state: SAPGState) -> PyTree[Array]:
        """The chain's current sample x; of several models, each one's along a first axis."""
        return self._score.position(state._chains)

    def _moved(self, key: PRNGKeyArray, state: SAPGState) -> SAPGState:
        moves = state._moves + 1
        chains = self._score.move(key, state.point, state._chains, tuning_gain(moves))
        return replace(state, _chains=chains, _moves=moves)

    def _walked(self, key: PRNGKeyArray, state: SAPGState) -> tuple[PRNGKeyArray, SAPGState]:
        key, subkey = jax.random.split(key)
        return key, self._moved(subkey, state)

    def _warmed_up(self, key: PRNGKeyArray) -> tuple[PRNGKeyArray, SAPGState]:
        """With a key that is still unused."""
        score, count = self._score, jnp.zeros((), int)
        point = score.coordinates.start()
        state = SAPGState(
            point, self._optimizer.init(point), count, score.start(point, self._position),
            Information({}, {}), scaled(0, point) if score.sampler.is_corrected else {}, count,
            score.coordinates.scales,
        )  # fmt: skip
        if self._warmup:
            walked = lambda _, now: self._walked(*now)  # noqa: E731
            key, state = jax.lax.fori_loop(0, self._warmup, walked, (key, state))
        return key, replace(state, _information=Information.start(score, state._chains))

    def _refreshed(self, state: SAPGState) -> Information:
        """Ever more rarely, so that it is all but uncorrelated with the scores that it scales."""
        if not state._information.directions:
            return state._information
        period = 2 ** jnp.log2(jnp.maximum(state.steps // _REFRESHES, 1)).astype(int)
        # Under `vmap` a `cond` would run at every step, and a loop does not.
        return jax.lax.fori_loop(
            0,
            (state.steps % period == 0).astype(int),
            lambda _, now: now.refreshed(self._score, state.point, state._chains),
            state._information,
        )

    def __repr__(self) -> str:
        return f"SAPG(unknowns={self._score.model.unknowns}, sampler={self._score.sampler!r})"
