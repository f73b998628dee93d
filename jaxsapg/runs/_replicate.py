"""Monte Carlo studies."""

import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsapg._core.checks import check_count
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.checkpoint import Checkpoint, defaults_of
from jaxsapg._storage.identity import Inputs
from jaxsapg.runs._devices import Devices, map_rows, mesh_for

# Values in the largest array of a batch. Fewer leave cores idle, and more leave the cache.
_CPU_BATCH_VALUES, _ACCELERATOR_BATCH_VALUES = 2**19, 2**25


def replicate(
    study: Callable[[Any], PyTree],
    inputs: PyTree,
    *,
    batch_size: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    devices: Devices = None,
) -> PyTree[np.ndarray]:
    """`jax.vmap(study)(inputs)`, in batches of bounded memory.

    Args:
        study: A pure function of one input, usually a key, that returns a pytree of arrays.
        inputs: Keys from `jax.random.split`, or any pytree whose leaves share their first axis.
        batch_size: Replicates that one device runs at a time. Default: chosen from the size of the
            study's largest array.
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
    if batch_size is None:
        budget = _CPU_BATCH_VALUES if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_VALUES
        batch_size = max(budget // _largest_array(traced.jaxpr), 1)
    check_count("batch_size", batch_size)
    batch = spread * min(batch_size, math.ceil(count / spread))

    results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), traced.out_info)
    done, results = store.resume(results, lambda at: {"results": at})
    with progress_bar(progress, "replicates", count, done) as bar:
        for first in range(done, count, batch):
            # The last batch repeats a row, so that all have one shape and compile once.
            rows = np.minimum(np.arange(first, first + batch), count - 1)
            fresh = map_rows(_call, shared, jax.tree.map(lambda leaf: leaf[rows], inputs), mesh)  # noqa: B023
            for table, block in zip(jax.tree.leaves(results), jax.tree.leaves(fresh), strict=True):
                table[rows] = block
            done = int(rows[-1]) + 1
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
