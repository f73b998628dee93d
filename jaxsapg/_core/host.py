"""Array code that runs in NumPy on known values, and in JAX under `jit` or `vmap`.

JAX compiles each operation anew for each shape, which takes longer than restoring a picture. With
these, one function serves both cases, and a plain call compiles only its heavy kernels.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from jaxsapg._core.arrays import Shape, is_traced
from jaxsapg._core.threads import in_threads

T = TypeVar("T")


class _Namespace:
    """Each function is JAX's if an argument is traced, and otherwise NumPy's."""

    def __init__(self, known: ModuleType, traced: ModuleType):
        self._known, self._traced = known, traced

    def __getattr__(self, name: str) -> Any:
        known, traced = getattr(self._known, name), getattr(self._traced, name)
        if isinstance(known, ModuleType):
            return _Namespace(known, traced)
        return lambda *given, **named: (traced if is_traced((given, named)) else known)(
            *given, **named
        )


xp: Any = _Namespace(np, jnp)


def is_eager(*trees: PyTree) -> bool:
    """Whether what is computed from these has values. Under `jit` not even a constant does."""
    return not is_traced((trees, checkpoint_name(0, "probe")))  # which computes nothing


def on_host(tree: T) -> T:
    """With NumPy arrays in place of JAX's, unless they are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def scalar(value: Any) -> Any:
    """A Python float, unless it is traced."""
    return value if is_traced(value) else float(value)


def while_loop(is_due: Callable[[T], Any], advance: Callable[[T], T], state: T, eager: bool) -> T:
    if not eager:
        return jax.lax.while_loop(is_due, advance, state)
    while is_due(state):
        state = advance(state)
    return state


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    if is_traced(condition):
        return jax.lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


def mapped(
    function: Callable[[Any], T], items: Sequence[Any], eager: bool, *, at_once: bool = False
) -> list[T]:
    """The results for arrays of one shape. Traced, the function is compiled once for all.

    Otherwise they are found in turn; or `at_once`, which takes the memory of all.
    """
    if eager:
        return in_threads(function, items, at_once)
    results = jax.lax.map(function, jnp.stack(list(items)))
    return [jax.tree.map(lambda rows, i=i: rows[i], results) for i in range(len(items))]


# Under `vmap` it takes one matrix after another. Two batched LAPACK calls at once can each wait
# for threads that the other holds.
@jax.custom_batching.sequential_vmap
def symmetric_eigh(matrix: Any) -> tuple[Any, Any]:
    """The eigenvalues and vectors of one matrix's symmetric part, in JAX."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def eigh(matrix: Any) -> tuple[Any, Any]:
    return symmetric_eigh(matrix) if is_traced(matrix) else np.linalg.eigh(matrix)


def gaussian_filter(field: Any, widths: Any, axes: Shape, truncate: float = 4.0) -> Any:
    """As `scipy.ndimage.gaussian_filter`."""
    if not is_traced(field):
        from scipy import ndimage

        return ndimage.gaussian_filter(field, widths, truncate=truncate, axes=axes)
    for axis, width in zip(axes, np.broadcast_to(widths, len(axes)), strict=True):
        reach = int(truncate * width + 0.5)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        taps = jnp.asarray(taps / taps.sum(), field.dtype)
        convolve = functools.partial(jnp.convolve, v=taps, mode="valid", precision="highest")
        field = jnp.apply_along_axis(convolve, axis, mirrored(field, axis, reach))
    return field


def median_filter(field: Any, side: int, axes: Shape) -> Any:
    """As `scipy.ndimage.median_filter`, for an odd side."""
    if not is_traced(field):
        from scipy import ndimage

        return ndimage.median_filter(field, side, axes=axes)
    copies = [field]
    for axis in axes:
        copies = [each for copy in copies for each in shifts(copy, axis, side // 2)]
    return jnp.median(jnp.stack(copies), 0)


def mirrored(field: Any, axis: int, reach: int, mode: str = "symmetric") -> Any:
    widths = [(reach, reach) if a == axis % field.ndim else (0, 0) for a in range(field.ndim)]
    return xp.pad(field, widths, mode)


def shifts(field: Any, axis: int, reach: int, mode: str = "symmetric") -> list[Any]:
    """The field moved by −reach to reach along an axis, and mirrored at its ends."""
    padded, before, n = mirrored(field, axis, reach, mode), (slice(None),) * axis, field.shape[axis]
    return [padded[(*before, slice(i, i + n))] for i in range(2 * reach + 1)]


def cosine_transform(field: Any, axes: Shape, *, inverse: bool = False) -> Any:
    """The orthonormal DCT-II, or its inverse."""
    from scipy import fft

    module = jax.scipy.fft if is_traced(field) else fft
    return (module.idctn if inverse else module.dctn)(field, axes=axes, norm="ortho")
