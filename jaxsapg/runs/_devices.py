"""Mapping a function over rows, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsapg._core.compiling import jit
from jaxsapg._core.modules import Wrapped

Devices = Literal["all"] | int | Mesh | None


def mesh_for(devices: Devices) -> Mesh | None:
    if devices is None:
        return None
    if isinstance(devices, Mesh):
        return Mesh(devices.devices.ravel(), ("rows",))
    available = jax.devices()
    count = len(available) if devices == "all" else devices
    if not isinstance(count, int) or not 1 <= count <= len(available):
        raise ValueError(
            f"devices must be 'all', a Mesh or a number up to the {len(available)} that JAX sees, "
            f"not {devices!r}. On CPU, set JAX_NUM_CPU_DEVICES before starting Python"
        )
    return Mesh(np.array(available[:count]), ("rows",))


def map_rows(
    function: Callable[[Any, Any], Any],
    shared: Any,
    rows: Any,
    mesh: Mesh | None,
    transform: Any = jit,
) -> Any:
    """function(shared, row) for each row along the first axis. Every process gets all results."""
    return _compiled(function, mesh, transform)(Wrapped(shared, _is_traced), rows)


def _is_traced(leaf: Any) -> bool:
    """Whole numbers are not, since users' parts hold shapes and counts in them."""
    return eqx.is_array(leaf) or isinstance(leaf, float)


@functools.cache
def _compiled(function: Callable[[Any, Any], Any], mesh: Mesh | None, transform: Any) -> Any:
    def over_rows(wrapped: Wrapped, rows: Any) -> Any:
        shared = wrapped.unwrapped()
        if len(jax.tree.leaves(rows)[0]) > 1:
            return jax.vmap(lambda row: function(shared, row))(rows)
        # Under `vmap` a loop with a data-dependent end copies its whole state at every step.
        result = function(shared, jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result)

    if mesh is None:
        return transform(over_rows)
    whole, split = PartitionSpec(), PartitionSpec("rows")
    # `shard_map` lets each device end its own loops, which automatic sharding keeps in step.
    sharded = jax.shard_map(
        over_rows, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))
