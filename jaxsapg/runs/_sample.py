"""Posterior sampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import as_number, concrete, is_traced
from jaxsapg._core.checks import check_count, check_finite, check_key, check_kind
from jaxsapg._core.compiling import brief_jit, meanwhile
from jaxsapg._core.modules import as_pytree, replace
from jaxsapg._core.notices import warn
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg._storage.identity import Inputs
from jaxsapg._storage.paths import PathLike
from jaxsapg._storage.settings import recorded, restored
from jaxsapg.diagnostics import block_mean
from jaxsapg.models import Condition, Model, check_condition
from jaxsapg.runs._arviz import data_of
from jaxsapg.runs._chain import SIGNAL, Chain, Functions, Tables, Tally
from jaxsapg.runs._devices import Devices, mesh_for
from jaxsapg.runs._posterior import NONZERO, Posterior, compile_posterior, posterior_of
from jaxsapg.runs._running import run_in_chunks, run_whole
from jaxsapg.runs._schedule import Schedule
from jaxsapg.samplers import Huber, Sampler, preconditioned, prepared, spike_gibbs

_RESERVED = (SIGNAL, "log_density", "squared_jump")


class SamplingWarning(UserWarning):
    """`sample` returned maps that should not be trusted."""


class _BlockMean(eqx.Module):
    size: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return block_mean(x, self.size)


class _IsNonZero(eqx.Module):
    def __call__(self, x: Array) -> Array:
        return x != 0


def sample(
    key: PRNGKeyArray,
    model: Model,
    sampler: Sampler | None = None,
    *,
    steps: int = 2000,
    burn_in: int | None = None,
    thin: int = 1,
    chains: int = 1,
    position: PyTree[ArrayLike] | None = None,
    statistics: Mapping[str, Callable[[PyTree], Array]] | None = None,
    scales: Iterable[int] = (),
    traces: Mapping[str, Callable[[PyTree], Array]] | None = None,
    intervals: bool = False,
    keep_samples: bool = False,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    devices: Devices = None,
    confirm: bool = True,
    condition: Condition = True,
) -> Posterior:
    """Sample the posterior by MCMC, and summarise it in memory that does not grow with the chain.

    It works under `jit` and `vmap`, apart from `progress`, `checkpoint` and `devices`.

    Args:
        key: A JAX random key.
        model: A model with no unknowns, unless the sampler draws them too, as `gibbs` does.
        sampler: The Markov kernel. Default: `preconditioned(Huber(0.2, narrow=True))`, or
            `spike_gibbs()` for a `SpikeAndSlab` prior.
        steps: Transitions of each chain after burn-in.
        burn_in: Transitions to discard first. Default: a fifth of `steps`.
        thin: Transitions for each draw that is recorded.
        chains: The number of independent chains.
        position: Where they start: one signal, or one for each chain along a first axis, as in
            `Posterior.position`. Default: a rough fit to the data.
        statistics: By name, functions of x whose mean and standard deviation are wanted.
        scales: Block sizes, in pixels, for the same of block means of x.
        traces: By name, functions of x with small outputs, to record at every draw.
        intervals: Whether to record what `Posterior.interval` needs.
        keep_samples: Whether to keep every draw.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to save the run as it goes. If it exists the run resumes from
            it, and ends with the same bits as an uninterrupted one.
        checkpoint_seconds: The least time between two saves.
        devices: Spread the chains over `"all"` devices, this many, or a `jax.sharding.Mesh`.
        confirm: Whether to check, by `samplers.forgetting_time`, that all but 2 % of the directions
            mix within a quarter of `steps`. On a slow chain that adds up to half the time.
        condition: Whether to find a preconditioner for a model whose operators have no common
            structure, as `Model.preconditioner` chooses it; or which: `"dense"`, `"tabulated"` or
            `"probed"`.

    Returns:
        A `Posterior`.

    Warns:
        SamplingWarning: Outside `jit`, if the chain diverged, is too short or has not mixed.
    """
    check_key(key)
    check_kind("model", model, Model, "Model(likelihood, prior)")
    for name, count in {"steps": steps, "thin": thin, "chains": chains}.items():
        check_count(name, count)
    check_count("steps // thin", steps // thin, 4)
    burn_in = steps // 5 if burn_in is None else burn_in
    check_count("burn_in", burn_in, 20 * thin if intervals else 0)
    check_condition(condition)
    has_zeros = model.prior.has_point_mass
    default = spike_gibbs() if has_zeros else preconditioned(Huber(0.2, narrow=True))
    given, sampler = sampler, sampler or default
    check_kind("sampler", sampler, Sampler, "samplers.myula()")
    sampler.check(model)
    fields = _functions(statistics) | {f"scale_{size}": _BlockMean(size) for size in scales}
    fields |= {NONZERO: _IsNonZero()} if has_zeros else {}
    start, mesh = _positions(model, position, chains), mesh_for(devices)
    if mesh is not None and chains % mesh.size:
        raise ValueError(f"chains ({chains}) must be a multiple of the {mesh.size} devices")

    store = Checkpoint(checkpoint, "chain", checkpoint_seconds)
    kept, method = _settings(store, model, sampler, condition)
    first = start if start is None or start.shape == model.shape else start[0]
    kernel, chained = prepared(kept, model, first, method)
    schedule = Schedule(steps // thin, math.ceil(burn_in / thin))
    moves, lengths = 1 if thin == 1 else np.asarray(thin), schedule.lengths
    chain = Chain(
        chained, kernel, fields, _functions(traces), lengths, moves, intervals, keep_samples
    )
    inputs = {"key": key, "model": model, "position": start, "thin": thin}
    own = {
        "sampler": given, "condition": condition, "steps": steps, "burn_in": burn_in,
        "statistics": fields, "traces": chain.traced,
    }  # fmt: skip
    record = {"sampler": recorded(kept), "condition": method}
    earlier = {"sampler": sampler, "steps": schedule.segments()}
    store.identify(
        Inputs(inputs | own, chain.readings), record, Inputs(inputs | earlier, chain.readings)
    )

    keys, begun = jax.random.split(key, chains), _start(chain, start, chains)
    with meanwhile(lambda: None if mesh else compile_posterior(key, chain, begun[0], confirm)):
        if is_traced((keys, begun, chain)) and not progress and checkpoint is None:
            tally, tables = run_whole(chain, schedule, keys, begun[0], mesh)
        else:
            tally, tables = run_in_chunks(chain, schedule, keys, begun, mesh, store, progress)
    tally = tally if mesh is None else jax.device_get(tally)
    posterior = posterior_of(key, chain, kept, tally, tables, confirm)
    if store.began_in >= 7:  # the posteriors in an earlier study's checkpoint have no room for them
        posterior = replace(posterior, _data=data_of(model.likelihood))
    if (trusted := concrete(posterior.converged)) is not None and not trusted:
        warn(posterior.message, SamplingWarning)
    return posterior


def _settings(
    store: Checkpoint, model: Model, sampler: Sampler, condition: Condition
) -> tuple[Sampler, Condition]:
    """Those that the run began with; for a new one, today's."""
    if store.settings is not None:
        return restored(store.settings["sampler"], sampler), store.settings["condition"]
    if store.began_in < 7:
        return sampler, store.earlier_condition(model, sampler, condition)
    return sampler, (sampler.preconditioner_for(model) or True) if condition is True else condition


def _functions(named: Mapping[str, Callable[[PyTree], Array]] | None) -> Functions:
    if taken := [name for name in named or {} if name in _RESERVED]:
        raise ValueError(f"the names {taken} are taken; choose others")
    return {name: as_pytree(name, function) for name, function in (named or {}).items()}


def _positions(model: Model, position: PyTree[ArrayLike] | None, chains: int) -> Array | None:
    """One packed signal, or one for each chain."""
    if position is None:
        return None
    like = jax.eval_shape(lambda: model.unpack(jnp.zeros(model.shape)))
    given = as_number(position) if isinstance(like, jax.ShapeDtypeStruct) else position
    wanted, found = ([np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (like, given))
    if not all(found) or [shape[1:] for shape in found] != wanted:
        return model.start(position)
    if (count := found[0][0]) == 1:
        return model.start(jax.tree.map(lambda rows: rows[0], given))
    if count != chains:
        raise ValueError(f"position holds {count} chains, so pass chains={count}, not {chains}")
    packed = jax.vmap(model.pack)(given)
    check_finite("position", packed)
    return packed


@brief_jit
def _start(chain: Chain, position: Array | None, chains: int) -> tuple[Tally, Tables]:
    if position is not None and position.shape != chain.model.shape:
        return jax.vmap(lambda x: chain.start(x))(position)
    return jax.vmap(lambda: chain.start(position), axis_size=chains)()
