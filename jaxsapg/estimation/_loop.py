"""The SAPG iteration: a sampler moves the signal and an optimiser moves the unknowns."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsapg._core.arrays import Real, add_scaled, all_finite, scaled
from jaxsapg._core.tuning import tuning_gain
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._history import History
from jaxsapg.estimation._information import Information
from jaxsapg.estimation._optimizer import bounded_update
from jaxsapg.estimation._progress import Progress
from jaxsapg.estimation._recipes import SCHEDULE, Recipe
from jaxsapg.estimation._score import Chains, Score

# The trace has at most this many rows, and fewer where they would hold more numbers than that.
_MOST_ROWS, _MOST_RECORDED = 4096, 2**20


class Iterate(NamedTuple):
    key: PRNGKeyArray
    chains: Chains
    point: Named
    optimizer_state: optax.OptState
    information: Information
    updates: Int[Array, ""]
    moves: Int[Array, ""]


class Run(NamedTuple):
    iterate: Iterate
    history: History
    stopped: Bool[Array, ""]
    diverged: Bool[Array, ""]
    # After chains were found not to have mixed, the row before which the run may not stop.
    awaited: Int[Array, ""]

    @property
    def is_over(self) -> Bool[Array, ""]:
        capacity = self.history.capacity
        is_spent = (self.history.rows >= capacity) | (self.awaited > capacity)
        return self.stopped | self.diverged | is_spent

    def goes_on(self, last_row: Int[Array, ""] | int) -> Bool[Array, ""]:
        return ~self.is_over & (self.history.rows < last_row)

    def stored(self) -> dict[str, Any]:
        """Under the names of a checkpoint's arrays."""
        now, history, state = self.iterate, self.history, self.iterate.chains.posterior
        return {
            "key": now.key,
            "coordinates": state.coordinates,
            "basis": state.basis,
            "memory": state.memory,
            "prior_chain": now.chains.normaliser,
            "batch": now.chains.batch,
            "point": now.point,
            "optimizer": now.optimizer_state,
            "information": now.information.values,
            "stiffest": now.information.directions,
            "updates": now.updates,
            "moves": now.moves,
            "points": history.points,
            "gradients": history.gradients,
            "rows": history.rows,
            "stopped": self.stopped,
            "diverged": self.diverged,
            "awaited": self.awaited,
        }


def _mean_over(count: int, advance: Any, carry: Any) -> tuple[Any, Any]:
    """Scan `advance` and average what it emits. A single pass stays in the caller's loop body."""
    if count == 1:
        return advance(carry)
    carry, emitted = jax.lax.scan(lambda now, _: advance(now), carry, length=count)
    return carry, jax.tree.map(lambda rows: jnp.mean(rows, 0), emitted)


class Loop(eqx.Module):
    score: Score
    recipe: Recipe

    def move_chains(self, now: Iterate) -> Iterate:
        key, subkey = jax.random.split(now.key)
        chains = self.score.move(subkey, now.point, now.chains, tuning_gain(now.moves + 1))
        return now._replace(key=key, chains=chains, moves=now.moves + 1)

    def step(self, now: Iterate) -> tuple[Iterate, tuple[Named, Named]]:
        # The update comes first: the score and the next drift then see the same x, and XLA
        # computes the transforms and differences that they share only once.
        gradient = self.score.gradient(now.point, now.chains)
        if further := self.recipe.samples_per_step - 1:

            def sample(now: Iterate) -> tuple[Iterate, Named]:
                now = self.move_chains(now)
                return now, self.score.gradient(now.point, now.chains)

            now, others = _mean_over(further, sample, now)
            gradient = scaled(1 / (further + 1), add_scaled(gradient, further, others))
        information = now.information.values
        landed, mapped = self.score.proximal_step(
            now.point, gradient, information, SCHEDULE(now.updates)
        )
        updates, optimizer_state = bounded_update(
            self.recipe.optimizer,
            gradient | mapped,
            now.optimizer_state,
            now.point,
            self.score.coordinates.bounds(),
            information=scaled(self.score.normaliser.caution, information),
            size=self.score.size,
        )
        point = add_scaled(now.point, 1, updates)
        now = now._replace(point=point, optimizer_state=optimizer_state, updates=now.updates + 1)
        return self.move_chains(now), (point | landed, gradient | mapped)

    def _first_iterate(self, key: PRNGKeyArray, position: Array) -> Iterate:
        coordinates = self.score.coordinates
        point, count = coordinates.start(), jnp.zeros((), int)
        chains = self.score.start(point, position)
        now = Iterate(
            key, chains, point, self.recipe.optimizer.init(point), Information({}, {}), count, count
        )
        if self.recipe.warmup:
            now = jax.lax.fori_loop(0, self.recipe.warmup, lambda _, at: self.move_chains(at), now)
        information = Information.start(
            coordinates, lambda at: self.score.loss(at, now.chains, for_curvature=True)
        )
        return now._replace(information=information)

    def progress(self, iterate: Iterate, history: History) -> Progress:
        information = iterate.information.values
        return Progress(history, self.recipe.averaging, self.score.coordinates, information)

    def begin(self, key: PRNGKeyArray, position: Array) -> Run:
        first, no = self._first_iterate(key, position), jnp.array(False)
        # Small signals need more steps for the same precision, and their steps are cheaper.
        default_steps = min(max(2**29 // self.score.size, 2000), 2**17)
        max_steps = self.recipe.max_steps or default_steps
        numbers = sum(leaf.size for leaf in first.point.values())
        stride = math.ceil(max_steps / min(_MOST_ROWS, max(_MOST_RECORDED // numbers, 100)))
        block = min(self.recipe.stop.rows_per_check, max_steps)
        capacity = max_steps // (stride * block) * block
        return Run(first, History.empty(first.point, capacity, stride), no, no, first.updates)

    def advance(self, run: Run, last_row: Int[Array, ""] | int) -> Run:
        """Until the run is over, or its trace has that many rows."""
        if (share := self.recipe.stop.unmixed_share) is None:
            return self.stretch(run, last_row)
        return jax.lax.while_loop(
            lambda now: now.goes_on(last_row),
            lambda now: self._confirmed(self.stretch(now, last_row), share),
            run,
        )

    def stretch(self, run: Run, last_row: Int[Array, ""] | int) -> Run:
        """The same, taking the rule's word for it."""
        stride, stop = run.history.stride, self.recipe.stop

        def block(run: Run) -> Run:
            before = run.iterate
            now, rows = jax.lax.scan(
                lambda at, _: _mean_over(stride, self.step, at),
                before,
                length=min(stop.rows_per_check, run.history.capacity),
            )
            # Taken from an older sample than the scores it will scale, so the two are uncorrelated.
            fresh = now.information.refreshed(
                lambda at: self.score.loss(at, before.chains, for_curvature=True), before.point
            )
            diverged = ~all_finite(rows)
            last_good = (before.point, jax.tree.map(jnp.zeros_like, before.point))
            rows = jax.tree.map(
                lambda new, old: jnp.where(diverged, old[None], new), rows, last_good
            )
            now, history = now._replace(information=fresh), run.history.extended(*rows)
            stopped = jnp.asarray(stop.should_stop(self.progress(now, history)), bool)
            if stopped.ndim:
                raise TypeError("should_stop must give one truth value; combine them with jnp.all")
            return Run(now, history, stopped & (history.rows >= run.awaited), diverged, run.awaited)

        return jax.lax.while_loop(lambda now: now.goes_on(last_row), block, run)

    def _confirmed(self, run: Run, share: Real) -> Run:
        """A rule sees only the unknowns, and those settle as well on chains that do not move."""
        now, history, is_asked = run.iterate, run.history, run.stopped & ~run.diverged
        point = self.progress(now, history).point
        key = jax.random.fold_in(now.key, 2)
        time = self.score.memory_time(key, point, now.chains, is_asked * now.moves, share)
        is_unmixed, needed = is_asked & (time > now.moves), history.rows * time / now.moves
        # The time is an extrapolation, so a run is given up only after it has been long.
        awaited = jnp.clip(needed, 2 * history.rows, 8 * history.rows).astype(int)
        awaited = jnp.where(
            needed <= history.capacity, jnp.minimum(awaited, history.capacity), awaited
        )
        return run._replace(
            stopped=run.stopped & ~is_unmixed, awaited=jnp.where(is_unmixed, awaited, run.awaited)
        )
