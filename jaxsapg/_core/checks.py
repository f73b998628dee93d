"""Errors that name the argument, the cause and the cure."""

import inspect
from typing import Any

import jax
import numpy as np

from jaxsapg._core.arrays import Shape, concrete, shapes_in
from jaxsapg._core.host import is_eager


def check_finite(name: str, value: Any, cure: str = "") -> None:
    known = concrete(value)
    if known is not None and not np.isfinite(known).all():
        count = np.count_nonzero(~np.isfinite(known))
        raise ValueError(f"{name} has {count} NaN or infinite value(s). {cure}".strip())


def check_positive(name: str, value: Any, cure: str = "") -> None:
    known = concrete(value)
    if known is not None and not (np.isfinite(known) & (known > 0)).all():
        raise ValueError(f"{name} must be positive and finite, not {known}. {cure}".strip())


def check_broadcasts(name: str, value: Any, shape: Shape, cure: str = "") -> None:
    own = np.shape(value)
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {own}, which does not broadcast to {shape}. {cure}".strip(". ")
        )


def check_spans(shapes: Any, **arrays: Any) -> int:
    """That each array broadcasts to every part of an operator's output. Gives its axes' number."""
    for shape in shapes_in(shapes):
        for name, value in arrays.items():
            check_broadcasts(name, value, shape)
    return len(shapes_in(shapes)[0])


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_key(key: Any) -> None:
    if not isinstance(key, jax.Array):
        raise TypeError(
            f"the first argument must be a random key such as jax.random.key(0), not "
            f"{type(key).__name__}"
        )


def check_untraced(name: str, inputs: Any) -> None:
    """For what decides its next step in Python, from values that a transformation hides."""
    if not is_eager(inputs):
        raise TypeError(
            f"`{name}` decides its steps in Python, so it cannot run under jit, vmap or replicate; "
            "call it in a Python loop, where it compiles once. `estimate` has no such limit"
        )


def check_kind(name: str, value: Any, kind: Any, example: str) -> None:
    """`name` is also the attribute in which a result would hold what is wanted."""
    if isinstance(value, kind):
        return
    given, cure = type(value).__name__, ""
    if hasattr(value, "status") and hasattr(value, name):
        cure = f"; pass its `.{name}`"
    elif isinstance(value, type) or (inspect.isfunction(value) and value.__name__ != "<lambda>"):
        given, cure = f"{value.__name__} itself", "; call it"
    raise TypeError(f"{name} must be an object like {example}, not {given}{cure}")
