"""The SAPG iteration: a sampler moves the signal and an optimiser moves the unknowns."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PRNGKeyArray, Scalar

from jaxsapg._arrays import add_scaled, all_finite, scaled
from jaxsapg._model import Model
from jaxsapg._unknown import fill, find_unknowns
from jaxsapg.estimation._coordinates import Coordinates, Named
from jaxsapg.estimation._history import History
from jaxsapg.estimation._information import Information
from jaxsapg.estimation._recipes import Recipe
from jaxsapg.estimation._stopping import Progress
from jaxsapg.estimation._transforms import project
from jaxsapg.samplers import State

_LONGEST_HISTORY = 4096


class Iterate(NamedTuple):
    key: PRNGKeyArray
    chain: State
    point: Named
    optimizer_state: optax.OptState
    information: Information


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
    model: Model
    recipe: Recipe

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(find_unknowns(self.model))

    @property
    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.chain(self.recipe.optimizer, project(*self.coordinates.bounds()))

    def model_at(self, point: Named) -> Model:
        return fill(self.model, self.coordinates.decode(point))

    def energy(self, point: Named, chain: State) -> Scalar:
        return self.recipe.sampler._energy(self.model_at(point), chain)

    def loss(self, point: Named, chain: State) -> Scalar:
        """−log p(x, y | unknowns). By Fisher's identity its mean gradient is that of −log p(y)."""
        model = self.model_at(point)
        normalisers = model.likelihood.log_normaliser() + model.prior.log_normaliser(model.shape)
        return self.energy(point, chain) + normalisers

    def move_chain(self, now: Iterate) -> Iterate:
        key, subkey = jax.random.split(now.key)
        chain = self.recipe.sampler.step(subkey, self.model_at(now.point), now.chain)
        return now._replace(key=key, chain=chain)

    def step(self, now: Iterate) -> tuple[Iterate, tuple[Named, Named]]:
        # The update comes first: the score and the next drift then see the same x, and XLA
        # computes the transforms and differences that they share only once.
        score_of = jax.grad(self.loss)
        gradient = score_of(now.point, now.chain)
        if further := self.recipe.samples_per_step - 1:

            def sample(now: Iterate) -> tuple[Iterate, Named]:
                now = self.move_chain(now)
                return now, score_of(now.point, now.chain)

            now, others = _mean_over(further, sample, now)
            gradient = scaled(1 / (further + 1), add_scaled(gradient, further, others))
        updates, optimizer_state = self.optimizer.update(
            gradient,
            now.optimizer_state,
            now.point,
            information=now.information.values,
            size=math.prod(self.model.shape),
        )
        point = add_scaled(now.point, 1, updates)
        now = self.move_chain(now._replace(point=point, optimizer_state=optimizer_state))
        return now, (point, gradient)

    def start(self, key: PRNGKeyArray, position: Array) -> Iterate:
        point = self.coordinates.start()
        chain = self.recipe.sampler.init(self.model_at(point), position)
        now = Iterate(key, chain, point, self.optimizer.init(point), Information({}, {}))
        if self.recipe.warmup:
            now = jax.lax.fori_loop(0, self.recipe.warmup, lambda _, at: self.move_chain(at), now)
        information = Information.start(self.coordinates, lambda at: self.energy(at, now.chain))
        return now._replace(information=information)

    def progress(self, iterate: Iterate, history: History) -> Progress:
        return Progress(history, self.recipe.averaging, self.coordinates, iterate.information.values)

    def run(self, key: PRNGKeyArray, position: Array) -> Run:
        # Small signals need more steps for the same precision, and their steps are cheaper.
        default_steps = min(max(2**29 // math.prod(self.model.shape), 2000), 2**17)
        max_steps = self.recipe.max_steps or default_steps
        stride = math.ceil(max_steps / _LONGEST_HISTORY)
        block = min(self.recipe.stop._rows_per_check, max_steps)
        capacity = max_steps // (stride * block) * block

        def row(now: Iterate, _: None) -> tuple[Iterate, tuple[Named, Named]]:
            before = now
            now, means = _mean_over(stride, self.step, now)
            # Taken from an older sample than the score it will scale, so the two are uncorrelated.
            fresh = now.information.refreshed(lambda at: self.energy(at, before.chain), now.point)
            return now._replace(information=fresh), means

        def advance(run: Run) -> Run:
            iterate, rows = jax.lax.scan(row, run.iterate, length=block)
            diverged = ~all_finite(rows)
            last_good = (run.iterate.point, jax.tree.map(jnp.zeros_like, run.iterate.point))
            rows = jax.tree.map(lambda new, old: jnp.where(diverged, old, new), rows, last_good)
            history = run.history.extended(*rows)
            stopped = self.recipe.stop._fires(self.progress(iterate, history))
            return Run(iterate, history, stopped, diverged)

        def unfinished(run: Run) -> Bool[Array, ""]:
            return ~run.stopped & ~run.diverged & (run.history.rows < capacity)

        first = self.start(key, position)
        history = History.empty(first.point, capacity, stride)
        no = jnp.array(False)
        return jax.lax.while_loop(unfinished, advance, Run(first, history, no, no))
