"""A whole estimation: one run of the loop, or with the published recipe several in a row."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsapg._core.modules import replace
from jaxsapg._core.progress import progress_bar
from jaxsapg._core.readings import readings_of
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import at_starts, fill, find_unknowns
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg.estimation._bias import is_sampler_biased
from jaxsapg.estimation._fit import Fit, summarise
from jaxsapg.estimation._loop import Loop, Run
from jaxsapg.estimation._minibatches import Pool, PooledScore
from jaxsapg.estimation._normalisers import Normaliser
from jaxsapg.estimation._recipes import Recipe
from jaxsapg.estimation._score import Penalties, Score
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.priors import Prior
from jaxsapg.samplers import Sampler, State

# A watched run comes back to Python up to this many times in each stage.
_PAUSES = 200


class Stage(NamedTuple):
    number: Int[Array, ""]
    # Of several stages, the noise level that the sampler's step is held to.
    sigma: Array | None
    run: Run

    def stored(self) -> dict[str, Any]:
        return {"stage": self.number, "stage_sigma": self.sigma, **self.run.stored()}


def _state(stage: Stage) -> State:
    return stage.run.iterate.chains.posterior


class Job(eqx.Module):
    """The model's unknowns all have starts."""

    key: PRNGKeyArray
    model: Model
    pool: Pool | None
    recipe: Recipe
    normaliser: Normaliser
    penalties: Penalties
    # What the chains run on, in place of the recipe's sampler and the model's likelihood.
    kernel: Sampler
    likelihood: Likelihood
    position: Array
    with_standard_errors: bool = eqx.field(static=True)

    @property
    def stages(self) -> int:
        return self.recipe.noise_stages if "sigma" in self.model.unknowns else 1

    @eqx.filter_jit
    def run(self) -> Fit:
        stage = self._first()
        if self.stages > 1:
            stage = jax.lax.fori_loop(
                1, self.stages, lambda _, at: self._next(self._ended(at)), stage
            )
        return self._summary(self._ended(stage))

    def run_watched(self, store: Checkpoint, progress: bool) -> Fit:
        """The same in short pieces, between which it is saved and shown."""
        done, stage = store.resume(fresh := eqx.filter_jit(Job._first)(self))
        if done and self.pool is None:
            stage = eqx.tree_at(_state, stage, _state(stage).in_basis(_state(fresh).basis))
        rows, stride = stage.run.history.capacity, stage.run.history.stride

        def steps_done() -> int:
            return int(stage.number * rows + stage.run.history.rows) * stride

        with progress_bar(progress, "estimating", self.stages * rows * stride, steps_done()) as bar:
            while not stage.run.is_over or stage.number + 1 < self.stages:
                if stage.run.is_over:
                    stage = eqx.filter_jit(Job._next)(self, stage)
                last_row = jnp.asarray(stage.run.history.rows + max(rows // _PAUSES, 1))
                stage = eqx.filter_jit(Job._advanced)(self, stage, last_row)
                store.save(steps_done(), stage, last=bool(stage.run.is_over))
                bar.update(steps_done() - bar.n)
        return eqx.filter_jit(Job._summary)(self, stage)

    def readings(self) -> tuple:
        starts: dict[str, Any] = at_starts(find_unknowns(self.model))
        smooth = [p(starts[n] + 1) for n, p in self.penalties.items() if not isinstance(p, Prior)]
        return readings_of(self.model), smooth

    def _loop(self, sigma: Array | None, start: Array | None = None) -> Loop:
        model = replace(self.model, likelihood=self.likelihood)
        recipe = replace(self.recipe, sampler=self.kernel)
        if sigma is not None:
            sampler = recipe.sampler.frozen(at_starts(fill(model, {"sigma": sigma})))
            recipe = replace(recipe, sampler=sampler)
        if start is not None:
            model = fill(model, {"sigma": replace(find_unknowns(model)["sigma"], initial=start)})
        parts = model, recipe.sampler, self.normaliser, self.penalties
        return Loop(Score(*parts) if self.pool is None else PooledScore(*parts, self.pool), recipe)

    def _first(self) -> Stage:
        key, sigma = self.key, None
        if self.stages > 1:
            key, sigma = (
                jax.random.split(key, self.stages)[0],
                find_unknowns(self.model)["sigma"].lower,
            )
            if sigma is None:
                raise ValueError(
                    "this recipe sets its first step size from the least possible noise; pass "
                    "sigma=Unknown(lower=..., upper=...)"
                )
        return Stage(jnp.zeros((), int), sigma, self._loop(sigma).begin(key, self.position))

    def _next(self, stage: Stage) -> Stage:
        """From the last stage's chain and its estimate of σ."""
        number, run = stage.number + 1, stage.run
        sigma = self._loop(stage.sigma).progress(run.iterate, run.history).params["sigma"]
        key = jax.random.split(self.key, self.stages)[number]
        return Stage(number, sigma, self._loop(sigma, sigma).begin(key, self._position(run)))

    def _position(self, run: Run) -> Array:
        state = run.iterate.chains.posterior
        return state.position if self.pool is None else jax.vmap(lambda own: own.position)(state)

    def _advanced(self, stage: Stage, last_row: Array | int) -> Stage:
        return stage._replace(run=self._loop(stage.sigma).advance(stage.run, last_row))

    def _ended(self, stage: Stage) -> Stage:
        return self._advanced(stage, stage.run.history.capacity)

    def _summary(self, stage: Stage) -> Fit:
        loop = self._loop(stage.sigma)
        fit = summarise(self.key, loop, stage.run, with_standard_errors=self.with_standard_errors)
        is_biased = is_sampler_biased(loop, stage.run, self._position(stage.run), fit.converged)
        status = Status.where(is_biased, Status.biased, fit.status)
        return replace(fit, status=status, model=fill(self.model, fit.params))
