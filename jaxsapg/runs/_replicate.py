"""Monte Carlo studies."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import subjaxprs
from jaxtyping import PyTree

from jaxsapg._core.checks import check_count
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.progress import progress_bar
from jaxsapg._core.threads import in_threads
from jaxsapg._storage.checkpoint import Checkpoint, defaults_of
from jaxsapg._storage.identity import Inputs
from jaxsapg._storage.paths import PathLike
from jaxsapg.runs._devices import Devices, map_rows, mesh_for

# Values in the largest array of a batch. Fewer leave cores idle, and more leave the cache.
_CPU_BATCH_VALUES, _ACCELERATOR_BATCH_VALUES = 2**19, 2**25
# With arrays this large `vmap` saves a CPU nothing, and each loop would wait for its slowest run.
_LEAST_IN_A_THREAD = 2**14


def replicate(
    study: Callable[[Any], PyTree],
    inputs: PyTree,
    *,
    batch_size: int | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    devices: Devices = None,
) -> PyTree[np.ndarray]:
    """Run a Monte Carlo study: `jax.vmap(study)(inputs)`, in batches of bounded memory.

    Args:
        study: A pure function of one input, usually a key, that returns a pytree of arrays.
        inputs: Keys from `jax.random.split`, or any pytree whose leaves share their first axis.
        batch_size: Replicates that one device runs at a time. Default: chosen from the size of the
            study's largest array. A CPU then runs large ones on a thread each, in place of `vmap`.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to save the results as they come. If it exists the study resumes
            from it, unless its code or a value that it reads has changed.
        checkpoint_seconds: The least time between two saves.
        devices: Spread each batch over `"all"` devices, this many, or a `jax.sharding.Mesh`. After
            `jax.distributed.initialize`, call this in every process; each gets all the results.

    Returns:
        The results, stacked along a new first axis, as NumPy arrays.
    """
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "the inputs must share a first axis that is not empty, as jax.random.split(key, 500) "
            f"has; found {sorted(lengths)}"
        )
    store = Checkpoint(checkpoint, "replicates", checkpoint_seconds)
    (count,), mesh, function = lengths.pop(), mesh_for(devices), as_pytree("study", study)
    store.identify(Inputs({"inputs": inputs, "study": function}), None, Inputs(inputs))
    shared = _Study(function, store.began_in)
    traced = jax.jit(_call).trace(shared, jax.tree.map(lambda leaf: leaf[0], inputs))
    spread = 1 if mesh is None else mesh.size
    is_threaded = False
    if batch_size is None:
        is_cpu, largest = jax.default_backend() == "cpu", _largest_array(traced.jaxpr)
        batch_size = max((_CPU_BATCH_VALUES if is_cpu else _ACCELERATOR_BATCH_VALUES) // largest, 1)
        is_large = is_cpu and mesh is None and largest >= _LEAST_IN_A_THREAD
        is_threaded = is_large and _is_safe_in_threads(traced.jaxpr.jaxpr)
    check_count("batch_size", batch_size)
    batch = spread * min(batch_size, math.ceil(count / spread))

    results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), traced.out_info)
    done, results = store.resume(results, lambda at: {"results": at})

    def fill(rows: np.ndarray) -> None:
        # A study runs long enough to repay XLA's slower compiler, whose code is a third faster.
        fresh = map_rows(_call, shared, jax.tree.map(lambda a: a[rows], inputs), mesh, jax.jit)
        for table, block in zip(jax.tree.leaves(results), jax.tree.leaves(fresh), strict=True):
            table[rows] = block

    with progress_bar(progress, "replicates", count, done) as bar:
        for first in range(done, count, batch):
            rows = np.arange(first, first + batch)
            # The last batch repeats a row, so that all have one shape and compile once.
            groups = rows[rows < count, None] if is_threaded else [np.minimum(rows, count - 1)]
            in_threads(fill, list(groups), True)
            done = min(first + batch, count)
            store.save(done, lambda: results, last=done == count)
            bar.update(done - first)
    return results


class _Study(eqx.Module):
    function: Callable[[Any], PyTree]
    # So that the replicates that are still to do take the defaults that the others had.
    began_in: int = eqx.field(static=True)


def _call(study: _Study, row: Any) -> PyTree:
    with defaults_of(study.began_in):
        return study.function(row)


def _largest_array(jaxpr: Any) -> int:
    """Among the outputs of the operations, including those of nested calls but not of loops."""
    inner = (e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name in ("jit", "pjit"))
    sizes = (math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars)
    return max([1, *sizes, *map(_largest_array, inner)])


def _is_safe_in_threads(jaxpr: Any) -> bool:
    """A callback may not expect them, and two batched LAPACK calls at once can block for good."""
    for each in jaxpr.eqns:
        is_lapack = hasattr(jax.lax.linalg, f"{each.primitive.name}_p")
        if "callback" in each.primitive.name or (is_lapack and each.invars[0].aval.ndim > 2):
            return False
    return all(map(_is_safe_in_threads, subjaxprs(jaxpr)))
