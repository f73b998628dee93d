"""Marking leaves of a model as unknown, finding them, and filling them in."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsapg._core.arrays import as_float, concrete
from jaxsapg._core.checks import check_finite, check_positive

T = TypeVar("T")


class Unknown(eqx.Module):
    """A parameter for `estimate` to find. Put it where the value would go.

    Args:
        initial: The start, in the parameter's own units. The library's priors and likelihoods
            choose one from the data if it is None.
        lower: Least value allowed, in the same units.
        upper: Greatest value allowed.
        scale: `"log"` moves the logarithm of a positive parameter; `"linear"` moves the value.
        fixed: For an array, True at the components that keep their initial value.
    """

    initial: Array | None
    lower: Array | None
    upper: Array | None
    fixed: Array | None
    scale: Literal["log", "linear"] = eqx.field(static=True)
    # −E ∂² log p(x, y)/∂(log value)², where the parameter's owner knows it in closed form.
    _information: Array | None

    def __init__(
        self,
        initial: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        scale: Literal["log", "linear"] = "log",
        fixed: ArrayLike | None = None,
    ):
        if scale not in ("log", "linear"):
            raise ValueError(f"scale must be 'log' or 'linear', not {scale!r}")
        if fixed is not None and initial is None:
            raise ValueError("fixed components keep their initial value, so give `initial` too")
        self.initial, self.lower, self.upper = jax.tree.map(
            as_float, (initial, lower, upper), is_leaf=lambda leaf: isinstance(leaf, list)
        )
        self.fixed = None if fixed is None else jnp.asarray(fixed, bool)
        self.scale = scale
        self._information = None
        if initial is not None:
            check_finite("the initial value", self.initial)
            if scale == "log":
                check_positive("the initial value", self.initial, "Or use scale='linear'.")
        if self.lower is not None and self.upper is not None:
            width = concrete(self.upper - self.lower)
            if width is not None and np.any(width < 0):
                raise ValueError(f"lower ({lower}) exceeds upper ({upper}); swap them")


# Holds an `Unknown` until `estimate` fills it in; computations only ever see the array.
Parameter = Any


def is_unknown(leaf: Any) -> bool:
    return isinstance(leaf, Unknown)


def positive_parameter(name: str, value: ArrayLike | Unknown | None) -> Parameter:
    """Check a scale parameter, where None means unknown."""
    if value is None or isinstance(value, Unknown):
        return value or Unknown()
    check_positive(name, as_float(value), "Leave it out to have it estimated.")
    return as_float(value)


def scalar_parameter(name: str, value: ArrayLike | Unknown | None) -> Parameter:
    """Check a scale parameter that must be a single number."""
    parameter = positive_parameter(name, value)
    known = start_of(parameter)
    if known is not None and (shape := known.shape):
        raise ValueError(f"{name} must be a single number, not an array of shape {shape}")
    return parameter


def with_defaults(parameter: Parameter, **defaults: Any) -> Parameter:
    """Fill the fields of an `Unknown` that are still None; a known value passes through."""
    if not is_unknown(parameter):
        return parameter
    missing = {
        name: as_float(value)
        for name, value in defaults.items()
        if value is not None and getattr(parameter, name) is None
    }
    return replace(parameter, **missing)


def _named_leaves(tree: PyTree) -> tuple[list[tuple[str | None, Any]], Any]:
    """Every leaf with its name if unknown: the shortest ending of its path that no other has."""
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=is_unknown)

    def endings(path: Any) -> list[str]:
        starts = reversed(range(len(path)))
        return [jax.tree_util.keystr(path[i:], simple=True, separator=".") for i in starts]

    uses = Counter(text for path, leaf in leaves if is_unknown(leaf) for text in endings(path))

    def name(path: Any) -> str:
        usable = (text for text in endings(path) if uses[text] == 1 and not text[0].isdigit())
        return next(usable, endings(path)[-1])

    return [(name(path) if is_unknown(leaf) else None, leaf) for path, leaf in leaves], structure


def find_unknowns(tree: PyTree) -> dict[str, Unknown]:
    return {name: leaf for name, leaf in _named_leaves(tree)[0] if name is not None}


def fill(tree: T, values: Mapping[str, Any]) -> T:
    """Replace the named unknowns; the others stay."""
    leaves, structure = _named_leaves(tree)
    return structure.unflatten(leaf if n is None else values.get(n, leaf) for n, leaf in leaves)


def start_of(parameter: Parameter) -> Parameter:
    """The value, or the starting value if there is one."""
    return parameter.initial if is_unknown(parameter) else parameter


def at_starts(tree: T) -> T:
    """Replace each unknown that has a starting value by that value."""
    return fill(
        tree, {n: u.initial for n, u in find_unknowns(tree).items() if u.initial is not None}
    )


def require_known(tree: PyTree) -> None:
    if names := list(find_unknowns(tree)):
        raise ValueError(
            f"{' and '.join(names)} still unknown: give a value, or call `estimate` and use the "
            "`model` of its result"
        )
