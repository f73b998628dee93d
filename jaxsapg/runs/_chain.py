"""One Markov chain and the statistics streamed from it. Everything here is pure."""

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
from jaxsapg.samplers import Sampler, State

Functions = dict[str, Callable[[PyTree], Array]]
SIGNAL = "x"
_LONGEST_BATCH = 2**14
_WATCHED_PIXELS, _WATCHED_DRAWS = 31, 512
_DISCARD, _PILOT = -2, -1


class Segment(NamedTuple):
    """A run of consecutive draws: part of the burn-in, or a batch of one half of the chain."""

    first: Any
    length: Any
    half: Any


class Tally(NamedTuple):
    state: State
    centres: dict[str, Array]
    halves: dict[str, Moments]
    histogram: Histogram | None
    traces: dict[str, Array]
    samples: Array | None
    # Evenly spaced draws of a few pixels, for the diagnostics that need ranks. NaN until drawn.
    watched: Array

    def stored(self) -> dict[str, Any]:
        """Under the names of a checkpoint's arrays."""

        def named(names: str, parts: Any) -> dict[str, Array] | None:
            return parts and dict(zip(names.split(), parts, strict=True))

        return {
            "coordinates": self.state.coordinates,
            "basis": self.state.basis,
            "memory": self.state.memory,
            "centres": self.centres,
            "halves": {n: named("draws mean within between", m) for n, m in self.halves.items()},
            "histogram": named("centre spread below", self.histogram),
            "traces": self.traces,
            "samples": self.samples,
            "watched": self.watched,
        }


class Chain(eqx.Module):
    model: Model
    sampler: Sampler
    statistics: Functions
    traced: Functions
    draws: int = eqx.field(static=True)
    discarded: int = eqx.field(static=True)
    thin: int = eqx.field(static=True)
    intervals: bool = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)

    @property
    def batches(self) -> int:
        per_half = max(
            5, round(self.draws ** (1 / 3) / 2), math.ceil(self.draws / 2 / _LONGEST_BATCH)
        )
        return 2 * min(per_half, self.draws // 2)

    @property
    def _spacing(self) -> int:
        return math.ceil(self.draws / _WATCHED_DRAWS)

    @property
    def _watched_pixels(self) -> tuple[np.ndarray, ...]:
        size = math.prod(self.model.shape)
        chosen = np.random.default_rng(0).choice(size, min(size, _WATCHED_PIXELS), replace=False)
        return np.unravel_index(chosen, self.model.shape)

    def segments(self) -> Segment:
        """The whole run, as columns. The second half of the burn-in sets the histogram's range."""
        pilot = min(self.discarded - self.discarded // 2, _LONGEST_BATCH)
        early = self.discarded - pilot
        starts = [*range(0, early, max(self.draws // self.batches, 50)), *[early] * (pilot > 0)]
        halves = [_DISCARD] * (len(starts) - 1) + [_PILOT] * (pilot > 0)
        starts += [self.discarded + i * self.draws // self.batches for i in range(self.batches)]
        halves += [2 * i // self.batches for i in range(self.batches)]
        return Segment(
            np.array(starts), np.diff([*starts, self.discarded + self.draws]), np.array(halves)
        )

    def start(self, position: Array | None) -> Tally:
        state = self.sampler.init(self.model, position)
        x, fields, traces = self._observe(jax.random.key(0), state, state)

        def blank(value: Array, *length: int) -> Array:
            return jnp.zeros((*length, *value.shape), float)

        return Tally(
            state,
            fields,
            {name: Moments(jnp.zeros(2), *[blank(f, 2)] * 3) for name, f in fields.items()},
            Histogram.around(x, blank(x)) if self.intervals else None,
            {name: blank(value, self.discarded + self.draws) for name, value in traces.items()},
            blank(x, self.draws) if self.keep_samples else None,
            blank(x[self._watched_pixels], self.draws // self._spacing) + jnp.nan,
        )

    def advance(self, key: PRNGKeyArray, tally: Tally, segments: Segment) -> Tally:
        return jax.lax.scan(lambda now, row: (self._segment(key, now, row), None), tally, segments)[
            0
        ]

    def _segment(self, key: PRNGKeyArray, tally: Tally, segment: Segment) -> Tally:
        def draw(index: Array, carry: tuple[Tally, Any, Any]) -> tuple[Tally, Any, Any]:
            now, first, second = carry
            step_key, signal_key = jax.random.split(jax.random.fold_in(key, index))
            state = self._transitions(step_key, now.state, index)
            x, fields, traces = self._observe(signal_key, now.state, state)
            slot = jnp.maximum(index - self.discarded, 0)
            now = now._replace(
                watched=now.watched.at[slot // self._spacing].set(
                    x[self._watched_pixels], mode="drop"
                ),
                state=state,
                histogram=None if now.histogram is None else now.histogram.counted(x),
                traces={
                    name: rows.at[index].set(traces[name]) for name, rows in now.traces.items()
                },
                samples=None if now.samples is None else now.samples.at[slot].set(x),
            )
            offsets = jax.tree.map(jnp.subtract, fields, now.centres)
            second = jax.tree.map(lambda sums, offset: sums + offset**2, second, offsets)
            return now, jax.tree.map(jnp.add, first, offsets), second

        zeros = jax.tree.map(jnp.zeros_like, tally.centres)
        end = segment.first + segment.length
        tally, first, second = jax.lax.fori_loop(segment.first, end, draw, (tally, zeros, zeros))
        batch = {
            n: Moments.of_batch(segment.length, c, first[n], second[n])
            for n, c in tally.centres.items()
        }
        return self._absorbed(tally, batch, segment.half)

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
            histogram = jax.tree.map(lambda a, b: jnp.where(half == _PILOT, a, b), fresh, histogram)
        centres = {name: moments.mean for name, moments in batch.items()}
        return tally._replace(centres=centres, halves=halves, histogram=histogram)

    def _transitions(self, key: PRNGKeyArray, state: State, index: Array) -> State:
        def step(count: Any, now: State) -> State:
            age = jnp.asarray(index, float) * self.thin + count + 1
            gain = jnp.where(index < self.discarded, tuning_gain(age), 0)
            moved = self.sampler.step(jax.random.fold_in(key, count), self.model, now)
            return self.sampler.tuned(moved, gain)

        return step(0, state) if self.thin == 1 else jax.lax.fori_loop(0, self.thin, step, state)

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
