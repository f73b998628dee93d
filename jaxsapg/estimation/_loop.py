"""Repeating SAPG's step, and recording it, until a rule says to stop."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsapg._core.arrays import all_finite, scaled
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.host import is_eager, on_host
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._history import Averaging, History
from jaxsapg.estimation._progress import Progress
from jaxsapg.estimation._sapg import SAPG, SAPGState, mean_over
from jaxsapg.estimation._stopping import Stopping

# The trace has at most this many rows, and fewer where they would hold more numbers than that.
_MOST_ROWS, _MOST_RECORDED = 4096, 2**20
# From this many forgetting times on, batch means see the error themselves.
_ENOUGH_SAMPLES = 8
Count = Int[Array, ""] | int


class Lengths(eqx.Module):
    """A row of the trace stands for `stride` steps, and `capacity` rows may be filled.

    As arrays these two do not enter the compiled code, whose tables then have the most rows.
    """

    stride: Count
    capacity: Count
    table: int = eqx.field(static=True)
    rows_per_check: int = eqx.field(static=True)

    @staticmethod
    def of(max_steps: int, numbers: int, stop: Stopping, *, is_static: bool) -> "Lengths":
        most = min(_MOST_ROWS, max(_MOST_RECORDED // numbers, 100))
        stride, block = math.ceil(max_steps / most), min(stop.rows_per_check, max_steps)
        capacity = max_steps // (stride * block) * block
        if is_static:
            return Lengths(stride, capacity, capacity, block)
        return Lengths(
            jax.device_put(np.asarray(stride)), jax.device_put(np.asarray(capacity)), most, block
        )


class Run(NamedTuple):
    key: PRNGKeyArray
    state: SAPGState
    points: Named
    gradients: Named
    rows: Int[Array, ""]
    stopped: Bool[Array, ""]
    diverged: Bool[Array, ""]
    # After chains were found not to have mixed, the row before which the run may not stop.
    awaited: Int[Array, ""]

    def is_over(self, capacity: Count) -> Bool[Array, ""]:
        stopped, diverged, rows, awaited, capacity = on_host(
            (self.stopped, self.diverged, self.rows, self.awaited, capacity)
        )
        return stopped | diverged | (rows >= capacity) | (awaited > capacity)

    def stored(self) -> dict[str, Any]:
        """Under the names of a checkpoint's arrays."""
        state, chains = self.state, self.state._chains
        return {
            "key": self.key,
            "coordinates": chains.posterior.coordinates,
            "basis": chains.posterior.basis,
            "memory": chains.posterior.memory,
            "prior_chain": chains.normaliser,
            "batch": chains.batch,
            "point": state.point,
            "optimizer": state.optimizer_state,
            "information": state._information.values,
            "stiffest": state._information.directions,
            "updates": state.steps,
            "correction": state._correction,
            "moves": state._moves,
            "points": self.points,
            "gradients": self.gradients,
            "rows": self.rows,
            "stopped": self.stopped,
            "diverged": self.diverged,
            "awaited": self.awaited,
        }


class Loop(eqx.Module):
    algorithm: SAPG
    averaging: Averaging
    stop: Stopping
    lengths: Lengths

    def history(self, run: Run) -> History:
        return History(run.points, run.gradients, run.rows, self.lengths.stride)

    def progress(self, run: Run) -> Progress:
        coordinates, information = self.algorithm._score.coordinates, run.state._information.values
        return Progress(self.history(run), self.averaging, coordinates, information)

    @filter_jit
    def begin(self, key: PRNGKeyArray) -> Run:
        (key, state), no = self.algorithm._warmed_up(key), jnp.array(False)
        blank = jax.tree.map(lambda leaf: jnp.zeros((self.lengths.table, *leaf.shape)), state.point)
        return Run(key, state, blank, blank, state.steps, no, no, state.steps)

    def advance(self, run: Run, last_row: Count) -> Run:
        """Until the run is over, or its trace has that many rows."""
        if self.stop.unmixed_share is None:
            return self.stretch(run, last_row)
        if not is_eager(self, run, last_row):
            return self._traced_advance(run, last_row)
        # As two programs, which are compiled side by side.
        while self._goes_on(run, last_row):
            run = self.stretch(run, last_row)
            run = self.confirmed(run) if run.stopped else run
        return run

    @filter_jit
    def _traced_advance(self, run: Run, last_row: Count) -> Run:
        return jax.lax.while_loop(
            lambda now: self._goes_on(now, last_row),
            lambda now: self.confirmed(self.stretch(now, last_row)),
            run,
        )

    @filter_jit
    def stretch(self, run: Run, last_row: Count) -> Run:
        """The same, but it takes the rule's word."""
        return jax.lax.while_loop(
            lambda now: self._goes_on(now, last_row), lambda now: self._block(now), run
        )

    def _goes_on(self, run: Run, last_row: Count) -> Bool[Array, ""]:
        return ~run.is_over(self.lengths.capacity) & (on_host(run.rows) < on_host(last_row))

    def _step(self, now: tuple[PRNGKeyArray, SAPGState]) -> tuple[tuple, tuple[Named, Named]]:
        key, subkey = jax.random.split(now[0])
        state, info = self.algorithm.step(subkey, now[1])
        return (key, state), (info.point, scaled(-1, info.score))

    def _block(self, run: Run) -> Run:
        """The rows between two checks of the rule."""
        row = run.state.point, run.state.point
        (key, state), rows = jax.lax.scan(
            lambda now, _: mean_over(self.lengths.stride, lambda at: self._step(at), now, row),
            (run.key, run.state),
            length=self.lengths.rows_per_check,
        )
        diverged, before = ~all_finite(rows), run.state.point

        def appended(table: Array, block: Array, last_good: Array) -> Array:
            block = jnp.where(diverged, last_good[None], block)
            return jax.lax.dynamic_update_slice_in_dim(table, block, run.rows, 0)

        last_good = before, jax.tree.map(jnp.zeros_like, before)
        points, gradients = jax.tree.map(appended, (run.points, run.gradients), rows, last_good)
        run = run._replace(key=key, state=state, points=points, gradients=gradients)
        run = run._replace(rows=run.rows + self.lengths.rows_per_check, diverged=diverged)
        stopped = jnp.asarray(self.stop.should_stop(self.progress(run)), bool)
        if stopped.ndim:
            raise TypeError("should_stop must give one truth value; combine them with jnp.all")
        return run._replace(stopped=stopped & (run.rows >= run.awaited))

    @filter_jit
    def confirmed(self, run: Run) -> Run:
        """A rule sees only the unknowns, and those settle as well on chains that do not move."""
        score, moves, capacity = self.algorithm._score, run.state._moves, self.lengths.capacity
        is_asked, progress = run.stopped & ~run.diverged, self.progress(run)
        key, share = jax.random.fold_in(run.key, 2), self.stop.unmixed_share
        assert share is not None
        time = score.memory_time(key, progress.point, run.state._chains, is_asked * moves, share)
        # Where the precision asked for takes several independent samples, a run that is shorter
        # has met it by chance.
        information, unit = (
            ravel_pytree(part)[0] for part in (progress.information, progress.unit)
        )
        samples = jnp.max(1 / (3 * share * unit * jnp.sqrt(information)) ** 2)
        half = moves * (capacity / run.rows / 2)
        time = jnp.maximum(time, jnp.minimum(time * jnp.minimum(samples, _ENOUGH_SAMPLES), half))
        is_unmixed, needed = is_asked & (time > moves), run.rows * time / moves
        # The time is an extrapolation, so a run is given up only after it has been long.
        awaited = jnp.clip(needed, 2 * run.rows, 8 * run.rows).astype(int)
        awaited = jnp.where(needed <= capacity, jnp.minimum(awaited, capacity), awaited)
        return run._replace(
            stopped=run.stopped & ~is_unmixed, awaited=jnp.where(is_unmixed, awaited, run.awaited)
        )
