"""Optax transforms from which the update of the parameters is chained.

`estimate` calls `update(gradient, state, params, information=..., size=..., value=...)`. The
gradient is that of −log p(x, y | params), and the pytrees are dicts from each unknown's name to its
value on its own scale (log θ by default). Transforms that want no extra arguments never see them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, PyTree

from jaxsapg._core.arrays import lifted, reciprocal

# A start with g(x) = 0 would send θ to infinity.
_LEAST_RATIO = 1e-3


def _stateless(function: Callable[..., PyTree]) -> optax.GradientTransformationExtraArgs:
    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple:
        return function(updates, params, **extra), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def power_schedule(
    gain: float, exponent: float, *, first: int = 1, ceiling: float = jnp.inf
) -> optax.Schedule:
    """The step sizes δₙ = min(ceiling, gain·n^−exponent) for n = first, first + 1, …"""
    return lambda count: jnp.minimum(ceiling, gain * jnp.asarray(count + first, float) ** -exponent)


def scale_by_information() -> optax.GradientTransformationExtraArgs:
    """Divide each gradient by the curvature of −log p(x, y) in that parameter.

    The result has the parameter's own scale whatever the units and size of the data, and a
    step of 1 along it is about one iteration of the EM algorithm.
    """
    return _stateless(
        lambda updates, _, *, information, **__: jax.tree.map(
            lambda gradient, curvature: gradient * reciprocal(curvature), updates, information
        )
    )


def exact_maximisation() -> optax.GradientTransformationExtraArgs:
    """A whole optimiser: move each weight to the maximiser of p(x | θ), which is θ = d / (α·g(x)).

    g is homogeneous of degree α and has d degrees of freedom; each group of a prior has its own.
    These are Algorithms 4 and 5 of the SAPG thesis, and need no step size. They are exact under
    `MoreauYosida`. For `Huber` smoothing and for other unknowns the step is near Newton's.
    """
    return optax.chain(
        scale_by_information(),
        # In log θ the scaled gradient is θ·α·g(x)/d − 1.
        _stateless(
            lambda updates, _, **__: jax.tree.map(
                lambda ratio: -jnp.log(jnp.maximum(1 + ratio, _LEAST_RATIO)), updates
            )
        ),
    )


def scale_by_size() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient by d, the number of entries of x, as the published step sizes do."""
    return _stateless(lambda updates, _, *, size, **__: jax.tree.map(lambda g: g / size, updates))


def scale_by_name(scales: Mapping[str, ArrayLike]) -> optax.GradientTransformationExtraArgs:
    """Multiply the update of each named unknown by a number, or by one for each component."""
    return _stateless(
        lambda updates, _, **__: {
            name: update * lifted(jnp.asarray(scales.get(name, 1)), update.ndim)
            for name, update in updates.items()
        }
    )


def project(lower: PyTree, upper: PyTree) -> optax.GradientTransformationExtraArgs:
    """Shorten the update so that the parameters stay in a box, given on the optimiser's scale.

    `estimate` appends this for the bounds of each `Unknown`.
    """
    return _stateless(
        lambda updates, params, **__: jax.tree.map(
            lambda u, p, low, high: jnp.clip(u, low - p, high - p), updates, params, lower, upper
        )
    )
