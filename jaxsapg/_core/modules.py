"""Copying Equinox modules, and holding functions in them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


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


def as_pytree(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """A callable whose arrays are leaves, so that they can change without compiling again."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    return _Callable(*eqx.partition(function, eqx.is_array))


class _Callable(eqx.Module):
    arrays: Any
    rest: Any = eqx.field(static=True, converter=lambda tree: _hashable(*jax.tree.flatten(tree)))

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = self.rest
        return eqx.combine(self.arrays, structure.unflatten(leaves))(*arguments)


def _hashable(leaves: list, structure: Any) -> tuple:
    return tuple(leaves), structure
