"""The SAPG iteration: a sampler moves the signal and an optimiser moves the unknowns."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsapg._core.arrays import add_scaled, all_finite, scaled
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._history import History
from jaxsapg.estimation._information import Information
from jaxsapg.estimation._recipes import SCHEDULE, Recipe
from jaxsapg.estimation._score import Chains, Score
from jaxsapg.estimation._stopping import Progress
from jaxsapg.estimation._transforms import project

_LONGEST_HISTORY = 4096


class Iterate(NamedTuple):
    key: PRNGKeyArray
    chains: Chains
    point: Named
    optimizer_state: optax.OptState
    information: Information
    updates: Int[Array, ""]


class Run(NamedTuple):
    iterate: Iterate
    history: History
    stopped: Bool[Array, ""]
    diverged: Bool[Array, ""]


def _mean_over(count: int, advance: Any, carry: Any) -> tuple[Any, Any]:
    """Scan `advance` and average what it emits. A single pass stays in the caller's loop body."""
    if count == 1:
        return advance(carry)
    carry, emitted = jax.lax.scan(lambda now, _: advance(now), carry, length=count)
    return carry, jax.tree.map(lambda rows: jnp.mean(rows, 0), emitted)


class Loop(eqx.Module):
    score: Score
    recipe: Recipe

    @property
    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.chain(self.recipe.optimizer, project(*self.score.coordinates.bounds()))

    def move_chains(self, now: Iterate) -> Iterate:
        key, subkey = jax.random.split(now.key)
        return now._replace(key=key, chains=self.score.move(subkey, now.point, now.chains))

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
        updates, optimizer_state = self.optimizer.update(
            gradient | mapped,
            now.optimizer_state,
            now.point,
            information=scaled(self.score.normaliser._caution, information),
            size=math.prod(self.score.model.shape),
        )
        point = add_scaled(now.point, 1, updates)
        now = now._replace(point=point, optimizer_state=optimizer_state, updates=now.updates + 1)
        return self.move_chains(now), (point | landed, gradient | mapped)

    def start(self, key: PRNGKeyArray, position: Array) -> Iterate:
        coordinates = self.score.coordinates
        point, count = coordinates.start(), jnp.zeros((), int)
        chains = self.score.start(point, position)
        now = Iterate(key, chains, point, self.optimizer.init(point), Information({}, {}), count)
        if self.recipe.warmup:
            now = jax.lax.fori_loop(0, self.recipe.warmup, lambda _, at: self.move_chains(at), now)
        information = Information.start(coordinates, lambda at: self.score.energy(at, now.chains))
        return now._replace(information=information)

    def progress(self, iterate: Iterate, history: History) -> Progress:
        information = iterate.information.values
        return Progress(history, self.recipe.averaging, self.score.coordinates, information)

    def run(self, key: PRNGKeyArray, position: Array) -> Run:
        # Small signals need more steps for the same precision, and their steps are cheaper.
        default_steps = min(max(2**29 // math.prod(self.score.model.shape), 2000), 2**17)
        max_steps = self.recipe.max_steps or default_steps
        stride = math.ceil(max_steps / _LONGEST_HISTORY)
        block = min(self.recipe.stop._rows_per_check, max_steps)
        capacity = max_steps // (stride * block) * block

        def advance(run: Run) -> Run:
            before = run.iterate
            now, rows = jax.lax.scan(
                lambda at, _: _mean_over(stride, self.step, at), before, length=block
            )
            # Taken from an older sample than the scores it will scale, so the two are uncorrelated.
            fresh = now.information.refreshed(
                lambda at: self.score.energy(at, before.chains), before.point
            )
            diverged = ~all_finite(rows)
            last_good = (before.point, jax.tree.map(jnp.zeros_like, before.point))
            rows = jax.tree.map(lambda new, old: jnp.where(diverged, old, new), rows, last_good)
            now, history = now._replace(information=fresh), run.history.extended(*rows)
            return Run(now, history, self.recipe.stop._fires(self.progress(now, history)), diverged)

        def unfinished(run: Run) -> Bool[Array, ""]:
            return ~run.stopped & ~run.diverged & (run.history.rows < capacity)

        first = self.start(key, position)
        history = History.empty(first.point, capacity, stride)
        no = jnp.array(False)
        return jax.lax.while_loop(unfinished, advance, Run(first, history, no, no))
