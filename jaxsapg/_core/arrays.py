"""Conversions and pytree arithmetic shared by every layer."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

Shape = tuple[int, ...]
Real = Array | float
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def as_number(value: Any) -> Array:
    """Convert to JAX's default precision; complex values stay complex."""
    if isinstance(value, eqx.Module):
        raise TypeError(f"this argument takes numbers, and cannot be {type(value).__name__}(...)")
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
        value = value.astype(np.result_type(value.dtype, np.float32), copy=False)
    kind = jnp.result_type(complex if jnp.iscomplexobj(value) else float)
    if isinstance(value, jax.Array) or value.dtype.kind not in "fc":
        return jnp.asarray(value, kind)
    return jax.device_put(value.astype(kind))  # JAX's own conversion compiles for each shape


def as_float(value: Any, name: str = "this argument") -> Array:
    """The same for real values. JAX would drop an imaginary part at some later step."""
    number = as_number(value)
    if jnp.iscomplexobj(number):
        raise ValueError(
            f"{name} must be real, not complex. If the imaginary part is only rounding error, pass "
            "the real part; a complex signal needs an operator with dtype=complex, and a complex "
            "map can be written as an `operators.Function`"
        )
    return number


def is_complex_type(dtype: Any) -> bool:
    if np.dtype(dtype).kind not in "fc":
        raise ValueError(f"dtype must be float or complex, not {dtype!r}")
    return np.dtype(dtype).kind == "c"


def has_complex(tree: PyTree) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def parts_of(tree: T) -> T:
    """Each array as its real and imaginary parts, along a new first axis."""
    return jax.tree.map(lambda z: jnp.stack([z.real, z.imag]), tree)


def joined(tree: T) -> T:
    """The inverse of `parts_of`."""
    return jax.tree.map(lambda parts: jax.lax.complex(parts[0], parts[1]), tree)


def as_shape(shape: int | Iterable[int]) -> Shape:
    return tuple(int(n) for n in shape) if isinstance(shape, Iterable) else (int(shape),)


def as_spacing(spacing: Iterable[Any]) -> tuple[float, ...]:
    try:
        return tuple(float(step) for step in spacing)
    except TypeError:
        raise TypeError(
            "spacing takes one known number for each axis. To estimate how much an axis counts, "
            "add a prior for each group of `axes`, with a weight of its own"
        ) from None


def as_axes(axes: int | Iterable[int] | None, ndim: int) -> Shape:
    """Non-negative axis numbers, in the order given; None means all."""
    if axes is None:
        return tuple(range(ndim))
    chosen = as_shape(axes)
    if any(not -ndim <= axis < ndim for axis in chosen):
        raise ValueError(f"axes {chosen} do not exist in an array with {ndim} axes")
    return tuple(axis % ndim for axis in chosen)


def split_axes(channel_axis: int | None, ndim: int) -> tuple[Shape, Shape]:
    """The channel axes (none or one) and the spatial axes."""
    channels = () if channel_axis is None else as_axes(channel_axis, ndim)
    return channels, tuple(axis for axis in range(ndim) if axis not in channels)


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None under a JAX transformation, where it cannot be read."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_rows(tree: T, count: int) -> T:
    """Cut, or padded with zeros, along the first axis. NumPy does it, so nothing is compiled."""

    def resized(rows: Any) -> Any:
        if len(rows) == count:
            return rows
        if is_traced(rows):  # as when a function closes over what is mapped
            return rows[:count]
        kept = np.asarray(rows)[:count]
        return jax.device_put(np.pad(kept, [(0, count - len(kept))] + [(0, 0)] * (kept.ndim - 1)))

    return jax.tree.map(resized, tree)


def brief(value: Any) -> str:
    """An array on one short line."""
    style: Any = {"float_kind": "{:.4g}".format}
    return " ".join(
        np.array2string(np.asarray(value), threshold=8, edgeitems=2, formatter=style).split()
    )


def sides(shape: Shape) -> str:
    return "×".join(map(str, shape))


def along(axis: int, ndim: int, vector: Any) -> Any:
    """Reshape a vector so that it broadcasts along one axis."""
    return vector.reshape([-1 if i == axis else 1 for i in range(ndim)])


def widened(kernel: np.ndarray, shape: Iterable[int]) -> np.ndarray:
    """With zeros all round, so that the centre is still at index `n // 2`."""
    pairs = zip(shape, kernel.shape, strict=True)
    return np.pad(kernel, [(n // 2 - m // 2, (n + 1) // 2 - (m + 1) // 2) for n, m in pairs])


def lifted(value: Any, ndim: int) -> Any:
    """With leading axes of length 1, so that broadcasting needs no promotion of rank."""
    missing = ndim - np.ndim(value)
    return value[(None,) * missing] if 0 < missing < ndim else value


def shapes_in(tree: PyTree[Shape]) -> list[Shape]:
    """The shape of each array of an operator's output."""

    def is_shape(node: Any) -> bool:
        return isinstance(node, tuple) and all(isinstance(n, int) for n in node)

    return jax.tree.leaves(tree, is_shape)


def total(terms: Iterable[T]) -> T:
    """Sum without a leading zero, so that any type with `+` can be summed."""
    return reduce(operator.add, terms)


def abs2(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def squared_norm(tree: PyTree) -> Scalar:
    return total(jnp.sum(abs2(leaf)) for leaf in jax.tree.leaves(tree))


def length(tree: PyTree) -> Scalar:
    """The Euclidean norm, in any units: its square may be beyond single precision."""
    largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))
    unit = jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    return unit * root(squared_norm(jax.tree.map(lambda leaf: leaf / unit, tree)))


def inner(a: Array, b: Array) -> Scalar:
    """The real inner product, which treats a complex entry as two real ones."""
    return jnp.sum((jnp.conj(a) * b).real)


def add_scaled(tree: T, factor: Any, other: T) -> T:
    """tree + factor · other."""
    return jax.tree.map(lambda a, b: a + factor * b, tree, other)


def scaled(factor: Any, tree: T) -> T:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def root(values: Array) -> Array:
    """The square root, with the derivative 0 at 0, where it would be infinite."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), values)


def held(tree: T) -> T:
    """The same values, through which no derivative passes. Other leaves than arrays may occur."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@jax.custom_jvp
def reciprocal(values: Array) -> Array:
    """1 / values, and 0 where the value is 0: the diagonal of a pseudo-inverse.

    Its derivatives hold in any units. Those of `/` square the divisor, which can overflow.
    """
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


def logarithm(values: Array) -> Array:
    """`jnp.log`, with a second derivative that holds in any units."""
    fixed = held(values)
    return jnp.log(fixed) + jnp.log1p((values - fixed) * reciprocal(fixed))


def full_precision(function: Function) -> Function:
    """With all bits in its matrix products, of which GPUs by default keep 10 and TPUs 7."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return cast(Function, call)
