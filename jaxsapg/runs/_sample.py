"""Posterior sampling."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import as_number, concrete
from jaxsapg._core.checks import check_count, check_finite, check_key, check_kind
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.checkpoint import Checkpoint, began_unconditioned
from jaxsapg.diagnostics import block_mean
from jaxsapg.models import Model
from jaxsapg.runs._chain import SIGNAL, Chain, Functions, Segment, Tally
from jaxsapg.runs._devices import Devices, map_rows, mesh_for
from jaxsapg.runs._posterior import Posterior, ranks_agree, summarise
from jaxsapg.samplers import Huber, Sampler, State, preconditioned

_RESERVED = (SIGNAL, "log_density", "squared_jump")


class SamplingWarning(UserWarning):
    """`sample` returned maps that should not be trusted."""


class _BlockMean(eqx.Module):
    size: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return block_mean(x, self.size)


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
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    devices: Devices = None,
    confirm: bool = True,
    condition: bool = True,
) -> Posterior:
    """Sample p(x | y), and summarise it in memory that does not grow with the chain.

    It works under `jit` and `vmap`, apart from `progress`, `checkpoint` and `devices`.

    Args:
        key: A JAX random key.
        model: A model with no unknowns, unless the sampler draws them too, as `gibbs` does.
        sampler: The Markov kernel. Default: `preconditioned(Huber(0.2, narrow=True))`.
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
        condition: Whether to measure a preconditioner and a momentum for an operator that has no
            exact `gram`; see `Model.conditioned`.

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
    sampler = sampler or preconditioned(Huber(0.2, narrow=True))
    check_kind("sampler", sampler, Sampler, "samplers.myula()")
    sampler.check(model)
    fields = _functions(statistics) | {f"scale_{size}": _BlockMean(size) for size in scales}
    start, mesh = _positions(model, position, chains), mesh_for(devices)
    if mesh is not None and chains % mesh.size:
        raise ValueError(f"chains ({chains}) must be a multiple of the {mesh.size} devices")

    kernel, chained = sampler, model
    if condition and not began_unconditioned(checkpoint):
        first = start if start is None or start.shape == model.shape else start[0]
        kernel, chained = sampler.prepared_for(model, first)
    chain = Chain(
        chained, kernel, fields, _functions(traces), steps // thin, math.ceil(burn_in / thin), thin,
        intervals, keep_samples,
    )  # fmt: skip
    keys, segments = jax.random.split(key, chains), chain.segments()
    tally = _start(chain, start, chains)
    if not progress and checkpoint is None:
        tally = map_rows(_advance, (chain, segments), (keys, tally), mesh)
    else:
        inputs = {"key": key, "model": model, "sampler": sampler, "position": start}
        inputs |= {"steps": segments, "thin": thin}
        store = Checkpoint(
            checkpoint, "chain", inputs, checkpoint_seconds, Tally.stored, chain.readings
        )
        tally = _in_segments(chain, keys, tally, store, mesh, progress)

    tally = tally if mesh is None else jax.device_get(tally)
    posterior = summarise(key, chain, tally, ranks_agree(tally.watched), confirm)
    if (trusted := concrete(posterior.converged)) is not None and not trusted:
        warnings.warn(posterior.message, SamplingWarning, stacklevel=2)
    return posterior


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


@eqx.filter_jit
def _start(chain: Chain, position: Array | None, chains: int) -> Tally:
    if position is not None and position.shape != chain.model.shape:
        return jax.vmap(lambda x: chain.start(x))(position)
    return jax.vmap(lambda: chain.start(position), axis_size=chains)()


def _advance(shared: tuple[Chain, Segment], row: tuple[PRNGKeyArray, Tally]) -> Tally:
    (chain, segments), (key, tally) = shared, row
    return chain.advance(key, tally, segments)


def _in_segments(
    chain: Chain,
    keys: PRNGKeyArray,
    tally: Tally,
    store: Checkpoint,
    mesh: jax.sharding.Mesh | None,
    progress: bool,
) -> Tally:
    segments = chain.segments()
    basis, (done, tally) = tally.state.basis, store.resume(tally)
    if done and jax.tree.leaves(basis):
        tally = tally._replace(state=jax.vmap(State.in_basis)(tally.state, basis))
    steps = np.cumsum([0, *segments.length]) * chain.thin
    with progress_bar(progress, "sampling", steps[-1], steps[done]) as bar:
        for index in range(done, len(segments.length)):
            row = Segment(*(column[index : index + 1] for column in segments))
            tally = jax.block_until_ready(map_rows(_advance, (chain, row), (keys, tally), mesh))
            store.save(index + 1, tally, last=index + 1 == len(segments.length))
            bar.update(int(row.length[0]) * chain.thin)
    return tally
