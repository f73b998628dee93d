"""Copying Equinox modules, and holding functions in them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxsapg._core.contents import contents, digest
from jaxsapg._core.printing import Printed

T = TypeVar("T")
_NEEDED_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def build(kind: type[T], **fields: Any) -> T:
    """An Equinox module with these fields, without running its `__init__`."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replace(module: T, **fields: Any) -> T:
    """A copy of an Equinox module with some fields changed."""
    record: Any = module
    old = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return build(type(module), **(old | fields))


def recast(module: Any, kind: type[T], **fields: Any) -> T:
    """A module of another kind, with these fields or those of the same names, or defaults."""
    record: Any = kind
    kept = {f.name: getattr(module, f.name, f.default) for f in dataclasses.fields(record)}
    return build(kind, **kept | fields)


class Placeholder(Printed):
    """Stands where an array will be, and is kept whole as that array would be."""


def is_placeholder(node: Any) -> bool:
    return isinstance(node, Placeholder)


class Wrapped(eqx.Module):
    """Any pytree as one whose leaves are all arrays; the other leaves must be hashable."""

    _arrays: Any
    rest: Any = eqx.field(static=True)
    # Of what its functions read, so that they are compiled again when that changes.
    reads: bytes = eqx.field(static=True)

    def __init__(
        self, tree: Any, is_dynamic: Callable[[Any], bool] = eqx.is_array, reads: bytes = b""
    ):
        self.reads = reads
        self._arrays, rest = eqx.partition(
            tree, lambda leaf: is_dynamic(leaf) or is_placeholder(leaf), is_leaf=is_placeholder
        )
        leaves, structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves), structure

    def unwrapped(self) -> Any:
        leaves, structure = self.rest
        return eqx.combine(self._arrays, structure.unflatten(leaves), is_leaf=is_placeholder)

    def __call__(self, *arguments: Any) -> Any:
        function = self.unwrapped()
        try:
            return function(*arguments)
        except _NEEDED_VALUES as error:
            name = getattr(function, "__name__", type(function).__name__)
            raise TypeError(
                f"JAX cannot compile the function {name!r}, because it needs the values of an "
                "array. Write it with jax.numpy in place of NumPy and SciPy, and with jnp.where in "
                "place of `if` or a boolean index. A linear map can instead be given as an "
                "operators.Matrix"
            ) from error


def as_pytree(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """A callable whose arrays are leaves, so that they can change without compiling again."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    code = eqx.filter(function, eqx.is_array, inverse=True)
    return Wrapped(function, reads=digest(repr(contents(code))))
