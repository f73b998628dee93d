"""What `sample` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import all_finite, brief, joined, parts_of, sides
from jaxsapg._core.checks import check_probability
from jaxsapg._core.compiling import brief_jit, compile_ahead, filter_jit
from jaxsapg._core.modules import replace
from jaxsapg._core.status import Outcome, Status
from jaxsapg._core.streaming import Histogram, Moments, r_hat_of
from jaxsapg.diagnostics import rank_diagnostics
from jaxsapg.runs._arviz import as_arviz
from jaxsapg.runs._chain import SIGNAL, Chain, Tables, Tally
from jaxsapg.runs._schedule import WATCHED_DRAWS, Lengths
from jaxsapg.samplers import Sampler, forgetting_time

_LEAST_EFFECTIVE_SIZE, _LARGEST_R_HAT = 30, 1.05
# The share of directions that may take longer than a quarter of the chain to mix.
_UNMIXED_SHARE = 0.02
NONZERO = "nonzero"


class Posterior(Outcome):
    """The posterior's mean, error bars and diagnostics, in the units of x.

    Check `converged`, and read `message` if not.

    Attributes:
        status: `converged`, `few_samples`, `unmixed` or `diverged`.
        mean: The posterior mean. Of a small linear Gaussian model, this and `std` are exact.
        std: The standard deviation of each pixel; of a complex one, √E|x − mean|².
        ess: Each pixel's effective sample size, by batch means, which is rough.
        r_hat: Each pixel's split R̂.
        means: The mean of each of `statistics`, and under `"scale_N"` of each of `scales`.
        stds: Their standard deviations.
        traces: With shape (chains, draws, ...): `"log_density"`, which is −`model.energy`;
            `"squared_jump"`; what the sampler reports, such as `"acceptance"` or sampled
            parameters; and each of `traces`.
        burn_in_traces: The same during burn-in.
        samples: With shape (chains, draws, ...), if they were kept.
        position: The last state of each chain, with shape (chains, ...).
    """

    mean: PyTree[Array]
    std: PyTree[Array]
    ess: PyTree[Array]
    r_hat: PyTree[Array]
    means: dict[str, Array]
    stds: dict[str, Array]
    traces: dict[str, Array]
    burn_in_traces: dict[str, Array]
    samples: PyTree[Array] | None
    position: PyTree[Array]
    _histogram: Histogram | None
    _key_data: Array
    _settings: Any
    _data: dict[str, tuple[Array, Array | None]] | None = None

    @property
    def log_density(self) -> Float[Array, "chains draws"]:
        """log p(x | y) at each draw, up to a constant."""
        return self.traces["log_density"]

    @property
    def nonzero(self) -> Array:
        """Under `priors.SpikeAndSlab`, the probability that each entry is not 0."""
        if NONZERO not in self.means:
            raise AttributeError("only a SpikeAndSlab prior gives an entry a chance of being 0")
        return self.means[NONZERO]

    @property
    def mean_squared_jump(self) -> Scalar:
        """The mean of ‖xₙ₊₁ − xₙ‖² between draws."""
        return jnp.mean(self.traces["squared_jump"], (-2, -1))

    def interval(self, probability: float = 0.9) -> tuple[PyTree[Array], PyTree[Array]]:
        """Each pixel's equal-tailed credible interval. It needs `sample(..., intervals=True)`.

        Of a complex signal, the real and the imaginary parts each have their own.
        """
        check_probability("probability", probability)
        if self._histogram is None:
            raise ValueError("intervals were not recorded; call sample(..., intervals=True)")
        if self.log_density.ndim != 2:
            raise ValueError("this is a batch of posteriors; call interval inside the jax.vmap")
        (mean, unravel), (std, _) = ravel_pytree(self.mean), ravel_pytree(self.std)
        if is_complex := jnp.iscomplexobj(mean):
            mean, std = parts_of(mean), jnp.stack([std, std]) / math.sqrt(2)
        draws, histograms = self.log_density.shape[1], self._histogram

        def quantile(level: float) -> PyTree[Array]:
            def of_chain(histogram: Histogram) -> Array:
                shape = histogram.centre.shape
                return histogram.quantile(level, draws, mean.reshape(shape), std.reshape(shape))

            limits = jnp.mean(jax.vmap(of_chain)(histograms), 0)
            return unravel((joined(limits) if is_complex else limits).ravel())

        return quantile((1 - probability) / 2), quantile((1 + probability) / 2)

    def hpd_threshold(self, probability: float = 0.9) -> Scalar:
        """η such that the highest-density region {x: model.energy(x) ≤ η} has this probability."""
        check_probability("probability", probability)
        return jnp.quantile(-self.log_density, probability, (-2, -1))

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Any:
        """The draws as ArviZ data, for `az.summary`, `az.plot_trace` and the rest.

        The group `posterior` has the `traces`, and with `keep_samples=True` the signal, as `x`.
        `sample_stats` has `lp`, `squared_jump` and any `acceptance_rate`. The `warmup_` groups have
        the burn-in, and `observed_data` has `y`, with NaN where it was not observed. A complex
        array gets a last dimension, `part`. It needs the extra `notebook`.

        Args:
            dims: For any variable, the names of its axes after `chain` and `draw`. Default: for the
                signal `index`, or the last of `plane`, `row` and `column`. Other variables put
                their own name before these, apart from data in the shape of the signal.
            coords: For any dimension, its coordinates. Default: 0, 1, 2, …
        """
        if self.log_density.ndim != 2:
            raise ValueError("pick one posterior first: jax.tree.map(lambda a: a[i], posteriors)")
        return as_arviz(self, self._data or {}, dims or {}, coords or {})

    def plot(self) -> Any:
        """A Matplotlib figure of the maps and of the log-density trace."""
        from jaxsapg import plots

        return plots.posterior(self)

    def _repr_html_(self) -> str | None:
        from jaxsapg import _display

        is_single = self._is_known and self.log_density.ndim == 2
        return _display.posterior(self, self._verdict) if is_single else None

    def __repr__(self) -> str:
        if not self._is_known:
            return super().__repr__()
        std, ess = (np.median(ravel_pytree(field)[0]) for field in (self.std, self.ess))
        size = sides(self.log_density.shape)
        medians = f"median std={brief(std)}, median ess={ess:.0f}"
        return f"Posterior({size} draws, {medians}, {self._verdict})"


@brief_jit
def _ranks_agree(watched: Array, lengths: Lengths) -> Bool[Array, ""]:
    """Whether half of the watched pixels pass. It is compiled apart, once for all models."""
    # Repeating draws to fill the table adds none that are effective, and keeps one shape.
    count = lengths.draws // lengths.spacing
    watched = watched[:, jnp.arange(WATCHED_DRAWS) * count // WATCHED_DRAWS]
    r_hat, bulk, tail = rank_diagnostics(watched)
    is_good = (jnp.minimum(bulk, tail) >= _LEAST_EFFECTIVE_SIZE) & (r_hat <= _LARGEST_R_HAT)
    # Checkpoints before format 4 kept none of them.
    return (jnp.mean(is_good) >= 0.5) | jnp.any(jnp.isnan(watched))


@filter_jit
def _has_mixed(key: PRNGKeyArray, chain: Chain, tally: Tally) -> Bool[Array, ""]:
    """Pixels can vary well along some directions, and lack all the variance of the others."""
    state = jax.tree.map(lambda rows: rows[0], tally.state)
    steps = chain.lengths.draws * chain.thin // 4
    own_key = jax.random.fold_in(key, len(tally.watched))  # the chains have those before it
    return steps >= forgetting_time(
        own_key, chain.model, chain.sampler, state, steps=steps, share=_UNMIXED_SHARE
    )


def compile_posterior(key: PRNGKeyArray, chain: Chain, tally: Tally, confirm: bool) -> None:
    """The programs of `posterior_of`."""
    if confirm:
        compile_ahead(_has_mixed, key, chain, tally)
    compile_ahead(_ranks_agree, tally.watched, chain.lengths)
    compile_ahead(_summarise, key, chain, tally, np.True_, np.True_)


def posterior_of(
    key: PRNGKeyArray, chain: Chain, sampler: Sampler, tally: Tally, tables: Tables, confirm: bool
) -> Posterior:
    """From those of all chains, stacked along the first axis. The tables enter no compiled code."""
    has_mixed = _has_mixed(key, chain, tally) if confirm else np.True_
    posterior = _summarise(key, chain, tally, _ranks_agree(tally.watched, chain.lengths), has_mixed)
    split, unpack = int(chain.lengths.discarded), jax.vmap(jax.vmap(chain.model.unpack))
    traces, burn_in_traces, samples = jax.tree.map(
        lambda rows: jax.device_put(rows) if isinstance(rows, np.ndarray) else rows,
        (
            {name: rows[:, split:] for name, rows in tables.traces.items()},
            {name: rows[:, :split] for name, rows in tables.traces.items()},
            tables.samples,
        ),
    )
    lengths = {"draws": chain.lengths.draws, "burn_in": split * chain.thin, "thin": chain.thin}
    return replace(
        posterior,
        traces=traces,
        burn_in_traces=burn_in_traces,
        samples=None if samples is None else unpack(samples),
        _settings=jax.device_put(lengths) | {"sampler": sampler},
    )


@brief_jit
def _summarise(
    key: PRNGKeyArray, chain: Chain, tally: Tally, is_ranked: Any, has_mixed: Any
) -> Posterior:
    draws, _, batches, _ = chain.lengths
    halves = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), tally.halves)
    pooled: dict[str, Moments] = {name: moments.pooled() for name, moments in halves.items()}
    signal, sequences, unpacked = pooled.pop(SIGNAL), halves[SIGNAL], chain.model.unpack
    ess = signal.effective_size(batches * len(sequences.draws) // 2)
    status = Status.where(has_mixed, Status.converged, Status.unmixed)
    enough = is_ranked & (jnp.mean(ess >= _LEAST_EFFECTIVE_SIZE) >= 0.5)
    status = Status.where(enough, status, Status.few_samples)
    exact = chain.sampler.moments(chain.model, jax.tree.map(lambda rows: rows[0], tally.state))
    mean, variance = exact or (signal.mean, signal.variance + chain.hidden_variance())

    def real_map(values: Array, of_parts: Any) -> PyTree[Array]:
        return of_parts(*values) if chain.model.likelihood.is_complex else unpacked(values)

    return Posterior(
        status=Status.where(all_finite(signal), status, Status.diverged),
        mean=unpacked(mean),
        std=real_map(jnp.sqrt(variance), jnp.hypot),
        ess=real_map(ess, jnp.minimum),
        r_hat=real_map(r_hat_of(sequences.mean, sequences.variance, draws / 2), jnp.maximum),
        means={name: moments.mean for name, moments in pooled.items()},
        stds={name: jnp.sqrt(moments.variance) for name, moments in pooled.items()},
        traces={},
        burn_in_traces={},
        samples=None,
        position=jax.vmap(lambda state: unpacked(state.position))(tally.state),
        _histogram=tally.histogram,
        _key_data=jax.random.key_data(key),
        _settings=None,
    )
