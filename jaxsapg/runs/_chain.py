"""One Markov chain and the statistics streamed from it. Everything here is pure."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import squared_norm, total
from jaxsapg._core.modules import replace
from jaxsapg._core.random import normal
from jaxsapg._core.readings import readings_of
from jaxsapg._core.streaming import Histogram, Moments
from jaxsapg._core.tuning import tuning_gain
from jaxsapg._core.unknown import fill
from jaxsapg.likelihoods import Split
from jaxsapg.models import Model
from jaxsapg.operators import Basis
from jaxsapg.runs._schedule import PILOT, WATCHED_DRAWS, Chunk, Lengths, Piece
from jaxsapg.samplers import Sampler, State

Functions = dict[str, Callable[[PyTree], Array]]
SIGNAL = "x"
_WATCHED_PIXELS = 31


class Tally(NamedTuple):
    state: State
    centres: dict[str, Array]
    halves: dict[str, Moments]
    histogram: Histogram | None
    # Evenly spaced draws of a few pixels, for the diagnostics that need ranks. NaN until drawn.
    watched: Any
    # Over the segment so far, of the offsets from the centres and of their squares.
    sums: Any


class Tables(NamedTuple):
    """What grows with the chain: a row for each draw."""

    traces: dict[str, Any]
    samples: Any


def _blank(value: Any, *length: int) -> Array:
    return jnp.zeros((*length, *value.shape), float)


class Chain(eqx.Module):
    model: Model
    sampler: Sampler
    statistics: Functions
    traced: Functions
    lengths: Lengths
    # As an array it does not enter the compiled code. With the number 1, that needs no inner loop.
    thin: Any
    intervals: bool = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)

    @property
    def _watched_pixels(self) -> tuple[np.ndarray, ...]:
        size = math.prod(self.model.shape)
        chosen = np.random.default_rng(0).choice(size, min(size, _WATCHED_PIXELS), replace=False)
        return np.unravel_index(chosen, self.model.shape)

    def start(self, position: Array | None) -> tuple[Tally, Tables]:
        """With tables of one row."""
        state = self.sampler.init(self.model, position)
        x, fields, _ = self._observe(jax.random.key(0), state, state)
        tally = Tally(
            state,
            fields,
            {name: Moments(jnp.zeros(2), *[_blank(f, 2)] * 3) for name, f in fields.items()},
            Histogram.around(x, _blank(x)) if self.intervals else None,
            _blank(x[self._watched_pixels], WATCHED_DRAWS) + jnp.nan,
            jax.tree.map(_blank, (fields, fields)),
        )
        return tally, self._tables(state, 1, 1)

    def advance(self, key: PRNGKeyArray, tally: Tally, chunk: Chunk) -> tuple[Tally, Tables]:
        """The tables begin at the chunk's first draw, or for samples after the burn-in."""
        pieces = jax.tree.map(jnp.asarray, chunk.pieces)

        def piece(index: Array, now: tuple[Tally, Tables]) -> tuple[Tally, Tables]:
            own = jax.tree.map(lambda column: column[index], pieces)
            draw = functools.partial(self._draw, key, pieces.first[0])
            tally, tables = jax.lax.fori_loop(own.first, own.end, draw, now)
            return jax.lax.cond(
                own.closed > 0, lambda: self._closed(tally, own), lambda: tally
            ), tables

        tables = self._tables(tally.state, chunk.trace_rows, chunk.sample_rows)
        return jax.lax.fori_loop(0, chunk.count, piece, (tally, tables))

    def _tables(self, state: State, trace_rows: int, sample_rows: int) -> Tables:
        x, _, traces = jax.eval_shape(lambda: self._observe(jax.random.key(0), state, state))
        return Tables(
            {name: _blank(value, trace_rows) for name, value in traces.items()},
            _blank(x, sample_rows) if self.keep_samples else None,
        )

    def _draw(
        self, key: PRNGKeyArray, first: Array, index: Array, now: tuple[Tally, Tables]
    ) -> tuple[Tally, Tables]:
        (tally, tables), discarded = now, self.lengths.discarded
        step_key, signal_key = jax.random.split(jax.random.fold_in(key, index))
        state = self._transitions(step_key, tally.state, index)
        x, fields, traces = self._observe(signal_key, tally.state, state)
        offsets = jax.tree.map(jnp.subtract, fields, tally.centres)
        watched_row = jnp.maximum(index - discarded, 0) // self.lengths.spacing
        tally = tally._replace(
            state=state,
            histogram=None if tally.histogram is None else tally.histogram.counted(x),
            watched=tally.watched.at[watched_row].set(x[self._watched_pixels], mode="drop"),
            sums=jax.tree.map(jnp.add, tally.sums, (offsets, jax.tree.map(jnp.square, offsets))),
        )
        sample_row = jnp.maximum(index - jnp.maximum(first, discarded), 0)
        return tally, Tables(
            {
                name: rows.at[index - first].set(traces[name])
                for name, rows in tables.traces.items()
            },
            None if tables.samples is None else tables.samples.at[sample_row].set(x),
        )

    def _closed(self, tally: Tally, piece: Piece) -> Tally:
        first, second = tally.sums
        batch = {
            name: Moments.of_batch(piece.closed, centre, first[name], second[name])
            for name, centre in tally.centres.items()
        }
        tally = tally._replace(sums=jax.tree.map(jnp.zeros_like, tally.sums))
        return self._absorbed(tally, batch, piece.half)

    def _absorbed(self, tally: Tally, batch: dict[str, Moments], half: Array) -> Tally:
        def into(moments: Moments, new: Moments, index: Array) -> Moments:
            return jax.tree.map(
                lambda a, b: jnp.where(index == half, a, b), moments.merged(new), moments
            )

        halves = {
            name: jax.vmap(into, (0, None, 0))(moments, batch[name], jnp.arange(2))
            for name, moments in tally.halves.items()
        }
        histogram = tally.histogram
        if histogram is not None:
            spread = jnp.sqrt(batch[SIGNAL].variance + self.hidden_variance())
            fresh = Histogram.around(batch[SIGNAL].mean, spread)
            histogram = jax.tree.map(lambda a, b: jnp.where(half == PILOT, a, b), fresh, histogram)
        centres = {name: moments.mean for name, moments in batch.items()}
        return tally._replace(centres=centres, halves=halves, histogram=histogram)

    def _transitions(self, key: PRNGKeyArray, state: State, index: Array) -> State:
        def step(count: Any, now: State) -> State:
            age = jnp.asarray(index, float) * self.thin + count + 1
            gain = jnp.where(index < self.lengths.discarded, tuning_gain(age), 0)
            moved = self.sampler.step(jax.random.fold_in(key, count), self.model, now)
            return self.sampler.tuned(moved, gain)

        if isinstance(self.thin, int):
            return step(0, state)
        return jax.lax.fori_loop(0, self.thin, step, state)

    def readings(self) -> tuple:
        x = normal(jax.random.key(0), self.model.shape)
        functions = [*self.statistics.values(), *self.traced.values()]
        means = [jnp.mean(jnp.abs(function(self.model.unpack(x)))) for function in functions]
        return readings_of(self.model), means

    def hidden_variance(self) -> Array:
        """What Rao-Blackwellisation adds to the variance of the streamed signal."""
        likelihood = self.model.likelihood
        if not isinstance(likelihood, Split):
            return jnp.zeros(())
        return likelihood.in_basis(Basis()).pixel_variances()

    def _observe(
        self, key: PRNGKeyArray, before: State, state: State
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """A draw of the signal, the fields whose moments are kept, and the values to trace."""
        if self.sampler.is_preconditioned and jax.tree.leaves(state.basis):
            # The model's own copy, which all chains share and in which its operator is cheap.
            state = replace(state, basis=self.sampler.init(self.model).basis)
        likelihood, jump = self.model.likelihood, state.coordinates - before.coordinates
        x = mean = state.position
        if isinstance(likelihood, Split):
            relaxed = likelihood.in_basis(state.basis)
            mean = state.basis.synthesise(relaxed.mean(state.coordinates))
            x = mean + state.basis.synthesise(relaxed.spread(key))

        def evaluated(functions: Functions) -> dict[str, Array]:
            values = {name: jnp.asarray(f(self.model.unpack(x))) for name, f in functions.items()}
            if complex_ones := [name for name, value in values.items() if jnp.iscomplexobj(value)]:
                raise TypeError(f"{complex_ones} must be real; take jnp.abs or the two parts")
            return {name: value.astype(float) for name, value in values.items()}

        traces = self.sampler.traced(state) | evaluated(self.traced)
        traces["log_density"] = self._log_density(state)
        traces["squared_jump"] = squared_norm(jump)
        return x, {SIGNAL: mean} | evaluated(self.statistics), traces

    def _log_density(self, state: State) -> Scalar:
        model, x = fill(self.model, self.sampler.traced(state)), state.position
        fit = model.likelihood.in_basis(state.basis)
        energy = fit.smoothed_energy if model.likelihood.is_non_negative else fit.energy
        terms = (term.penalty.monitored(term.operator(x)) for term in model.terms())
        return -total([energy(state.coordinates), *terms])
