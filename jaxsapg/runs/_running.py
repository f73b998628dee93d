"""Driving chains: in one call under a JAX transformation, and otherwise chunk by chunk."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg.runs._chain import Chain, Tables, Tally
from jaxsapg.runs._devices import map_rows
from jaxsapg.runs._schedule import WATCHED_DRAWS, Chunk, Schedule
from jaxsapg.samplers import State


class _Saved(NamedTuple):
    """Between two segments, where a tally's running sums are 0."""

    tally: Tally
    tables: Tables
    watched: Any

    def stored(self) -> dict[str, Any]:
        """Under the names of a checkpoint's arrays."""

        def named(names: str, parts: Any) -> dict[str, Any] | None:
            return parts and dict(zip(names.split(), parts, strict=True))

        tally = self.tally
        return {
            "coordinates": tally.state.coordinates,
            "basis": tally.state.basis,
            "memory": tally.state.memory,
            "centres": tally.centres,
            "halves": {n: named("draws mean within between", m) for n, m in tally.halves.items()},
            "histogram": named("centre spread below", tally.histogram),
            "traces": self.tables.traces,
            "samples": self.tables.samples,
            "watched": self.watched,
        }


def _advance(shared: tuple[Chain, Chunk], row: tuple[PRNGKeyArray, Tally]) -> tuple[Tally, Tables]:
    (chain, chunk), (key, tally) = shared, row
    return chain.advance(key, tally, chunk)


def run_whole(
    chain: Chain, schedule: Schedule, keys: PRNGKeyArray, tally: Tally, mesh: Any
) -> tuple[Tally, Tables]:
    return map_rows(_advance, (chain, schedule.whole()), (keys, tally), mesh)


def run_in_chunks(
    chain: Chain,
    schedule: Schedule,
    keys: PRNGKeyArray,
    start: tuple[Tally, Tables],
    mesh: Any,
    store: Checkpoint,
    progress: bool,
) -> tuple[Tally, Tables]:
    """`start` has tables of one row. The whole ones are NumPy's, and are filled in place."""
    (fresh, row), (draws, discarded) = start, (schedule.draws, schedule.discarded)
    watched = draws // int(schedule.lengths.spacing)

    def blank(like: Any, rows: int) -> Any:
        return jax.tree.map(lambda a: np.zeros((len(a), rows, *a.shape[2:]), a.dtype), like)

    def saved() -> _Saved:
        rest = tally._replace(sums=None, watched=None)
        return _Saved(rest, tables, np.asarray(tally.watched)[:, :watched])

    tally, tables = fresh, Tables(blank(row.traces, discarded + draws), blank(row.samples, draws))
    done, found = store.resume(saved(), _Saved.stored)
    if done:
        unused = [(0, 0), (0, WATCHED_DRAWS - watched), (0, 0)]
        padded = np.pad(found.watched, unused, constant_values=np.nan)
        tally, tables = found.tally._replace(sums=fresh.sums, watched=padded), found.tables
        if jax.tree.leaves(basis := fresh.state.basis):
            tally = tally._replace(state=jax.vmap(State.in_basis)(tally.state, basis))

    steps = np.cumsum([0, *schedule.segments().length]) * chain.thin
    count, size = len(steps) - 1, sum(leaf[0].size for leaf in jax.tree.leaves(jax.device_get(row)))
    at_a_time = 1 if progress or store.path is not None else count
    with progress_bar(progress, "sampling", steps[-1], steps[done]) as bar:
        for index in range(done, count, at_a_time):
            for chunk in schedule.chunks(slice(index, index + at_a_time), size):
                tally, part = map_rows(_advance, (chain, chunk), (keys, tally), mesh)
                first, end = chunk.pieces.first[0], chunk.pieces.end[-1]
                _copy(tables.traces, part.traces, first, end)
                _copy(tables.samples, part.samples, max(first - discarded, 0), end - discarded)
            reached = min(index + at_a_time, count)
            store.save(reached, saved, last=reached == count)
            bar.update(int(steps[reached] - steps[index]))
    return tally, tables


def _copy(tables: Any, parts: Any, first: int, end: int) -> None:
    for table, part in zip(jax.tree.leaves(tables), jax.tree.leaves(parts), strict=True):
        table[:, first : max(end, first)] = np.asarray(part)[:, : max(end - first, 0)]
