"""Marking leaves of a model as unknown, finding them, and filling them in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsapg._core.arrays import as_float, concrete, lifted
from jaxsapg._core.checks import check_broadcasts, check_choice, check_finite, check_positive
from jaxsapg._core.modules import Placeholder, replace

T = TypeVar("T")
# The step into a `Wrapped` function, which is no part of a name.
_WRAPPING = jax.tree_util.GetAttrKey("_arrays")


Scale = Literal["log", "linear", "positive_definite", "simplex"]


class _MarksModules(type(eqx.Module)):  # type: ignore[misc]
    def __call__(cls, initial: Any = None, **options: Any) -> Any:
        if not isinstance(initial, eqx.Module | dict | jax.tree_util.Partial):
            return super().__call__(initial, **options)
        options = {"scale": "linear"} | options

        def marked(leaf: Any) -> Any:
            return cls(leaf, **options) if eqx.is_inexact_array(leaf) else leaf

        tree = jax.tree.map(marked, initial, is_leaf=is_unknown)
        if not find_unknowns(tree):
            raise ValueError(f"this {type(initial).__name__} has no arrays of floats to estimate")
        return tree


class Unknown(Placeholder, metaclass=_MarksModules):
    """A parameter for `estimate` to find. Put it where the value would go.

    `Unknown(module)`, for an Equinox module or a dict, gives back that module with each of its
    arrays of floats unknown, by default on the linear scale.

    Args:
        initial: The start, in the parameter's own units. For a weight or a noise level, the
            library chooses one from the data if it is None.
        lower: Least value allowed, in the same units.
        upper: Greatest value allowed.
        scale: `"log"` moves the logarithm of a positive parameter, and `"linear"` the value.
            `"positive_definite"` keeps a matrix so, as D·UUᵀ·D: it moves the logarithm of the
            diagonal D, and the entries below the unit diagonal of U. `"simplex"` keeps the
            entries of an array positive and their sum 1, as of a PSF: it moves their logarithms.
        fixed: For an array, True at the components that keep their initial value.
        information: −E ∂² log p(x, y)/∂(log value)², where it has a closed form. It sets the
            length of the steps on the log scale. Default: measured as the run goes.
    """

    initial: Array | None
    lower: Array | None
    upper: Array | None
    fixed: Array | None
    scale: Scale = eqx.field(static=True)
    information: Array | None

    def __init__(
        self,
        initial: Any = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        scale: Scale = "log",
        fixed: ArrayLike | None = None,
        information: ArrayLike | None = None,
    ):
        check_choice("scale", scale, get_args(Scale))
        if fixed is not None and initial is None:
            raise ValueError("fixed components keep their initial value, so give `initial` too")
        self.initial, self.lower, self.upper = jax.tree.map(
            as_float, (initial, lower, upper), is_leaf=lambda leaf: isinstance(leaf, list)
        )
        self.fixed = None if fixed is None else jnp.asarray(fixed, bool)
        self.scale = scale
        self.information = None if information is None else as_float(information)
        if scale == "positive_definite":
            _check_positive_definite(self)
        if scale == "simplex":
            _check_simplex(self)
        if initial is not None:
            check_finite("the initial value", self.initial)
            if scale == "log":
                check_positive(
                    "the initial value",
                    self.initial,
                    "Or use scale='linear' or 'positive_definite'.",
                )
        if self.lower is not None and self.upper is not None:
            width = concrete(self.upper - self.lower)
            if width is not None and np.any(width < 0):
                raise ValueError(f"lower ({lower}) exceeds upper ({upper}); swap them")


def _check_positive_definite(unknown: Unknown) -> None:
    shape = () if unknown.initial is None else unknown.initial.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError("a positive-definite unknown starts from a square matrix, as np.eye(3)")
    if any(limit is not None for limit in (unknown.lower, unknown.upper, unknown.fixed)):
        raise ValueError("a positive-definite unknown takes no lower, upper or fixed")
    if (matrix := concrete(unknown.initial)) is not None:
        if not np.allclose(matrix, matrix.T, atol=1e-5 * np.abs(matrix).max()):
            raise ValueError("the initial matrix must be symmetric")
        check_positive("the initial matrix's eigenvalues", np.linalg.eigvalsh(matrix))


def _check_simplex(unknown: Unknown) -> None:
    if unknown.initial is None or unknown.initial.size < 2:
        raise ValueError("an unknown on a simplex starts from an array, as np.full(5, 0.2)")
    if any(limit is not None for limit in (unknown.lower, unknown.upper, unknown.fixed)):
        raise ValueError("an unknown on a simplex takes no lower, upper or fixed")
    check_positive("the initial value", unknown.initial, "An entry of 0 could never grow.")
    if (values := concrete(unknown.initial)) is not None and abs(values.sum() - 1) > 1e-3:
        raise ValueError(f"the initial entries add up to {values.sum():.4g}; divide them by that")


# Holds an `Unknown` until `estimate` fills it in; computations only ever see the array.
Parameter = Any


def is_unknown(leaf: Any) -> bool:
    return isinstance(leaf, Unknown)


def array_parameter(name: str, value: ArrayLike | Unknown) -> Parameter:
    """A parameter for which the library cannot choose a start."""
    if not isinstance(value, Unknown):
        return as_float(value, name)
    require_starts({name: value})
    return value


def positive_parameter(name: str, value: ArrayLike | Unknown | None) -> Parameter:
    """Check a scale parameter, where None means unknown."""
    if value is None or isinstance(value, Unknown):
        return value or Unknown()
    check_positive(name, as_float(value, name), "Leave it out to have it estimated.")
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


def endings(path: Any) -> list[str]:
    """The names that a leaf could go by, from the shortest."""
    path = tuple(key for key in path if key != _WRAPPING)
    starts = reversed(range(len(path)))
    return [jax.tree_util.keystr(path[i:], simple=True, separator=".") for i in starts]


def _named_leaves(tree: PyTree) -> tuple[list[tuple[str | None, Any]], Any]:
    """Every leaf with its name if unknown: the shortest ending of its path that no other has."""
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=is_unknown)
    uses = Counter(text for path, leaf in leaves if is_unknown(leaf) for text in endings(path))

    def name(path: Any) -> str:
        usable = (text for text in endings(path) if uses[text] == 1 and not text[0].isdigit())
        return next(usable, endings(path)[-1])

    return [(name(path) if is_unknown(leaf) else None, leaf) for path, leaf in leaves], structure


def find_unknowns(tree: PyTree) -> dict[str, Unknown]:
    return {name: leaf for name, leaf in _named_leaves(tree)[0] if name is not None}


def fill(tree: T, values: Mapping[str, Any]) -> T:
    """Replace the named unknowns; the others stay, and other names are ignored."""
    leaves, structure = _named_leaves(tree)
    return structure.unflatten(leaf if n is None else values.get(n, leaf) for n, leaf in leaves)


def with_values(tree: T, values: Mapping[str, Array]) -> T:
    """Replace arrays of floats, each named by an ending of its path that no other has."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=is_unknown)
    leaves = [leaf for _, leaf in pairs]
    for name, value in values.items():
        found = [
            index
            for index, (path, leaf) in enumerate(pairs)
            if eqx.is_inexact_array(leaf) and name in endings(path)
        ]
        if not found:
            raise ValueError(
                f"{name!r} is not among this model's unknowns, {tuple(find_unknowns(tree))}, nor "
                "among its known parameters"
            )
        if len(found) > 1:
            paths = " or ".join(repr(endings(pairs[index][0])[-1]) for index in found)
            raise ValueError(f"several parameters are called {name!r}; write {paths}")
        check_broadcasts(name, value, leaves[found[0]].shape)
        check_finite(name, value)
        leaves[found[0]] = jnp.broadcast_to(value, leaves[found[0]].shape)
    return jax.tree.unflatten(structure, leaves)


def start_of(parameter: Parameter) -> Parameter:
    """The value, or the starting value if there is one."""
    return parameter.initial if is_unknown(parameter) else parameter


def limits_of(unknown: Unknown) -> tuple[Array, Array]:
    """Its bounds, in the shape of its start, on which they close for each fixed component."""

    def side(bound: Array | None, default: float) -> Array:
        assert unknown.initial is not None
        limit = jnp.full_like(unknown.initial, default if bound is None else bound)
        if unknown.fixed is None:
            return limit
        return jnp.where(lifted(unknown.fixed, limit.ndim), unknown.initial, limit)

    return side(unknown.lower, -jnp.inf), side(unknown.upper, jnp.inf)


def at_starts(tree: T) -> T:
    """Replace each unknown that has a starting value by that value."""

    def started(leaf: Any) -> Any:
        return leaf if start_of(leaf) is None else start_of(leaf)

    return jax.tree.map(started, tree, is_leaf=is_unknown)


def require_known(tree: PyTree) -> None:
    if names := list(find_unknowns(tree)):
        raise ValueError(
            f"{' and '.join(names)} still unknown: give a value, or call `estimate` and use the "
            "`model` of its result"
        )


def require_starts(unknowns: Mapping[str, Unknown]) -> None:
    for name, unknown in unknowns.items():
        if unknown.initial is None:
            raise ValueError(f"{name} needs a starting value: pass Unknown(initial=...)")
