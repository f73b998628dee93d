"""Optax transforms from which the update of the parameters is chained.

Their gradient is that of −log p(x, y | params), and their pytrees are dicts from each unknown's
name to its value on its own scale (log θ by default). `estimate` and `sapg` call
`update(gradient, state, params, information=..., hessian=..., unit=..., size=..., value=...)`.
Each transform names what it needs of those, and ignores the others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PyTree

from jaxsapg._core.arrays import lifted, reciprocal
from jaxsapg._core.host import symmetric_eigh

# A start with g(x) = 0 would send θ to infinity.
_LEAST_RATIO = 1e-3
# As a share of the information, a curvature that rounding in the score would drown.
_LEAST_CURVATURE = 1e-4


def _stateless(
    name: str, function: Callable[..., PyTree], *needed: str
) -> optax.GradientTransformationExtraArgs:
    """function(updates, **arguments), with `params` or extra arguments by these names."""

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple:
        known = extra | {"params": params}
        if missing := [key for key in needed if known.get(key) is None]:
            call = ", ".join(f"{key}=..." for key in missing)
            raise TypeError(
                f"{name}() needs update(gradient, state, {call}); its docstring says what that is"
            )
        return function(updates, **known), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def power_schedule(
    gain: float, exponent: float, *, first: int = 1, ceiling: float = jnp.inf
) -> optax.Schedule:
    """The step sizes δₙ = min(ceiling, gain·n^−exponent) for n = first, first + 1, …"""
    return lambda count: jnp.minimum(ceiling, gain * jnp.asarray(count + first, float) ** -exponent)


def scale_by_information() -> optax.GradientTransformationExtraArgs:
    """Divide each gradient by the curvature of −log p(x, y) in that parameter.

    The result has the parameter's own scale whatever the units and size of the data, and a
    step of 1 along it is about one iteration of the EM algorithm. Its `update` needs
    `information=`, a pytree like the gradient, such as `estimation.information` gives.
    """
    return _stateless("scale_by_information", _divided, "information")


def _divided(updates: PyTree, *, information: PyTree, **_: Any) -> PyTree:
    return jax.tree.map(lambda slope, bend: slope * reciprocal(bend), updates, information)


def scale_by_hessian() -> optax.GradientTransformationExtraArgs:
    """Newton's step, for a score that is exact: downhill, and at most one `unit` long.

    Its `update` needs `information=` as `scale_by_information` does. It takes `hessian=`, the
    matrix of −log p(y) over the unknowns laid end to end, and without it is that transform. It
    takes `unit=` as `clip_relative` does.
    """

    def newton(
        updates: PyTree, *, information: PyTree, hessian: Any = None, unit: Any = None, **_: Any
    ) -> PyTree:
        move = _divided(updates, information=information)
        if hessian is not None:
            slope, unravel = ravel_pytree(updates)
            scale = jnp.sqrt(reciprocal(ravel_pytree(information)[0]))
            bends, axes = symmetric_eigh(scale[:, None] * hessian * scale[None])
            along = jnp.sum(axes * (scale * slope)[:, None], 0)
            along /= jnp.maximum(jnp.abs(bends), _LEAST_CURVATURE)
            # Each direction is limited apart, so that a flat one does not hold the others back.
            sizes = ravel_pytree(jax.tree.map(jnp.full_like, move, _or_ones(unit, move)))[0]
            longest = reciprocal(jnp.max(jnp.abs(axes * (scale / sizes)[:, None]), 0))
            move = unravel(scale * jnp.sum(axes * jnp.clip(along, -longest, longest)[None], 1))
        return _clipped(move, 1.0, unit)

    return _stateless("scale_by_hessian", newton, "information")


def clip_relative(reach: float) -> optax.GradientTransformationExtraArgs:
    """Limit each entry of the update to ±reach·unit, so that the limit has no units.

    Its `update` takes `unit=`, with one number for each unknown: 1 for a logarithm, and on the
    linear scale the value, or near 0 its spread. Without that it is `optax.clip`.
    """
    return _stateless(
        "clip_relative", lambda updates, *, unit=None, **_: _clipped(updates, reach, unit)
    )


def _or_ones(unit: PyTree | None, like: PyTree) -> PyTree:
    return jax.tree.map(lambda _: 1.0, like) if unit is None else unit


def _clipped(updates: PyTree, reach: float, unit: PyTree | None) -> PyTree:
    return jax.tree.map(
        lambda move, size: jnp.clip(move, -reach * size, reach * size),
        updates,
        _or_ones(unit, updates),
    )


def exact_maximisation() -> optax.GradientTransformationExtraArgs:
    """A whole optimiser: move each weight to the maximiser of p(x | θ), which is θ = d / (α·g(x)).

    g is homogeneous of degree α and has d degrees of freedom; each group of a prior has its own.
    These are Algorithms 4 and 5 of the SAPG thesis, and need no step size. They are exact under
    `MoreauYosida`. For `Huber` smoothing and for other unknowns the step is near Newton's. Its
    `update` needs `information=`, which is d/α, as for `scale_by_information`.
    """

    def to_maximiser(updates: PyTree, **extra: Any) -> PyTree:
        # In log θ the scaled gradient is θ·α·g(x)/d − 1.
        ratios = _divided(updates, **extra)
        return jax.tree.map(lambda ratio: -jnp.log(jnp.maximum(1 + ratio, _LEAST_RATIO)), ratios)

    return optax.chain(_stateless("exact_maximisation", to_maximiser, "information"))


def scale_by_size() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient by d, the number of entries of x, as the published step sizes do.

    Its `update` needs `size=`, which is d.
    """

    def divided(updates: PyTree, *, size: int, **_: Any) -> PyTree:
        return jax.tree.map(lambda slope: slope / size, updates)

    return _stateless("scale_by_size", divided, "size")


def scale_by_name(scales: Mapping[str, ArrayLike]) -> optax.GradientTransformationExtraArgs:
    """Multiply the update of each named unknown by a number, or by one for each component."""

    def multiplied(updates: PyTree, **_: Any) -> PyTree:
        return {
            name: update * lifted(jnp.asarray(scales.get(name, 1)), jnp.ndim(update))
            for name, update in updates.items()
        }

    return _stateless("scale_by_name", multiplied)


def project(lower: PyTree, upper: PyTree) -> optax.GradientTransformationExtraArgs:
    """Shorten the update so that the parameters stay in a box, given on the optimiser's scale.

    Its `update` needs `params`. `estimate` appends this for the bounds of each `Unknown`.
    """

    def shortened(updates: PyTree, *, params: PyTree, **_: Any) -> PyTree:
        return jax.tree.map(
            lambda u, p, low, high: jnp.clip(u, low - p, high - p), updates, params, lower, upper
        )

    return _stateless("project", shortened, "params")
