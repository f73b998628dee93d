"""A whole estimation: one run of the loop, or with the published recipe several in a row."""

import math
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsapg._core.arrays import is_traced, with_rows
from jaxsapg._core.compiling import brief_jit, compile_ahead, filter_jit, meanwhile
from jaxsapg._core.host import is_eager, xp
from jaxsapg._core.modules import replace
from jaxsapg._core.progress import progress_bar
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import at_starts, fill, find_unknowns
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg.estimation._bias import is_sampler_biased
from jaxsapg.estimation._fit import Fit, standard_errors_of, summarise
from jaxsapg.estimation._loop import Loop, Run
from jaxsapg.samplers import State

# A watched run comes back to Python up to this many times in each stage.
_PAUSES = 200
# Before its speed is known, a piece has so many values times steps.
_PIECE_SECONDS, _FIRST_PIECE = 1.0, 2**22


class Stage(NamedTuple):
    number: Int[Array, ""]
    # Of several stages, the noise level that the sampler's step is held to.
    sigma: Array | None
    run: Run

    def stored(self) -> dict[str, Any]:
        return {"stage": self.number, "stage_sigma": self.sigma, **self.run.stored()}

    def with_rows(self, count: int) -> "Stage":
        points, gradients = with_rows((self.run.points, self.run.gradients), count)
        return self._replace(run=self.run._replace(points=points, gradients=gradients))


def _state(stage: Stage) -> State:
    return stage.run.state._chains.posterior


class Job(eqx.Module):
    key: PRNGKeyArray
    loop: Loop
    stages: int = eqx.field(static=True)
    with_standard_errors: bool = eqx.field(static=True)

    def run(self, store: Checkpoint, progress: bool) -> Fit:
        is_watched = progress or store.path is not None
        first = self._first()
        with meanwhile(lambda: self._compile_the_end(first)):
            stage = self._watched(first, store, progress) if is_watched else self._unwatched(first)
        loop = self._loop(stage.sigma)
        fit = summarise(self.key, loop, stage.run)
        if self.with_standard_errors:
            fit = replace(fit, standard_error=standard_errors_of(loop, stage.run))
        finer = loop.algorithm._score.sampler.refined()
        if finer is None or loop.stop.unmixed_share is None:
            return fit
        is_biased = is_sampler_biased(loop, stage.run, finer, fit.converged)
        return replace(fit, status=Status.where(is_biased, Status.biased, fit.status))

    def _compile_the_end(self, stage: Stage) -> None:
        loop = self._loop(stage.sigma)
        if loop.stop.unmixed_share is not None:
            compile_ahead(Loop.confirmed, loop, stage.run)
        compile_ahead(summarise, self.key, loop, stage.run)

    def _unwatched(self, stage: Stage) -> Stage:
        capacity = self.loop.lengths.capacity

        def following(_: int, at: Stage) -> Stage:
            return self._next(self._advanced(at, capacity))

        if self.stages > 1 and is_traced(stage):
            return self._advanced(jax.lax.fori_loop(1, self.stages, following, stage), capacity)
        for number in range(1, self.stages):
            stage = following(number, stage)
        return self._advanced(stage, capacity)

    def _watched(self, fresh: Stage, store: Checkpoint, progress: bool) -> Stage:
        """In short pieces, between which it is saved and shown."""
        lengths = self.loop.lengths
        rows, stride = int(lengths.capacity), int(lengths.stride)
        done, stage = store.resume(fresh.with_rows(rows), Stage.stored)
        stage = stage.with_rows(lengths.table)
        if done and stage.run.state._chains.batch is None:
            stage = eqx.tree_at(_state, stage, _state(stage).in_basis(_state(fresh).basis))

        def steps_done() -> int:
            return (int(stage.number) * rows + int(stage.run.rows)) * stride

        with progress_bar(progress, "estimating", self.stages * rows * stride, steps_done()) as bar:
            while not stage.run.is_over(rows) or stage.number + 1 < self.stages:
                if stage.run.is_over(rows):
                    stage = self._next(stage)
                stage = self._advanced(stage, int(stage.run.rows) + max(rows // _PAUSES, 1))
                is_last = bool(stage.run.is_over(rows))
                store.save(steps_done(), lambda at=stage: at.with_rows(rows), last=is_last)  # type: ignore[misc]
                bar.update(steps_done() - bar.n)
        return stage

    def _advanced(self, stage: Stage, last_row: Array | int) -> Stage:
        """Outside `jit` in pieces of about a second, since nothing can stop XLA within one."""

        def to(row: Array | int) -> Run:
            return loop.advance(run, xp.asarray(row, int))

        loop, run = self._loop(stage.sigma), stage.run
        if not is_eager(stage, loop, last_row):
            return stage._replace(run=to(last_row))
        size = max(np.size(leaf) for leaf in jax.tree.leaves(_state(stage)))
        count, last = _FIRST_PIECE / (size * int(loop.lengths.stride)), int(last_row)
        while True:
            began, row = time.perf_counter(), min(int(run.rows) + math.ceil(count), last)
            run = to(row)
            if row == last or int(run.rows) < row:
                return stage._replace(run=run)
            count *= _PIECE_SECONDS / (time.perf_counter() - began)

    def _loop(self, sigma: Array | None) -> Loop:
        return self.loop if sigma is None else _held_to(self.loop, sigma)

    def _first(self) -> Stage:
        key, sigma = self.key, None
        if self.stages > 1:
            key = jax.random.split(key, self.stages)[0]
            if (sigma := find_unknowns(self.loop.algorithm._score.model)["sigma"].lower) is None:
                raise ValueError(
                    "this recipe sets its first step size from the least possible noise; pass "
                    "sigma=Unknown(lower=..., upper=...)"
                )
        return Stage(jax.device_put(np.asarray(0)), sigma, self._loop(sigma).begin(key))

    @filter_jit
    def _next(self, stage: Stage) -> Stage:
        """From the last stage's chain and its estimate of σ."""
        number, sigma = stage.number + 1, self.loop.progress(stage.run).params["sigma"]
        loop = self._loop(sigma)
        score = loop.algorithm._score
        start = replace(find_unknowns(score.model)["sigma"], initial=sigma)
        algorithm = replace(
            loop.algorithm,
            _score=replace(score, model=fill(score.model, {"sigma": start})),
            _position=score.packed(stage.run.state._chains),
        )
        key = jax.random.split(self.key, self.stages)[number]
        return Stage(number, sigma, replace(loop, algorithm=algorithm).begin(key))


@brief_jit
def _held_to(loop: Loop, sigma: Array) -> Loop:
    score = loop.algorithm._score
    sampler = score.sampler.frozen(at_starts(fill(score.model, {"sigma": sigma})))
    return replace(loop, algorithm=replace(loop.algorithm, _score=replace(score, sampler=sampler)))
