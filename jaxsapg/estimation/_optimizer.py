"""Handing the score to any Optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxsapg._core.arrays import reciprocal, total
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._transforms import project

Optimizer = optax.GradientTransformation | optax.MultiSteps


def bounded_update(
    optimizer: Any,
    gradient: Named,
    state: optax.OptState,
    point: Named,
    bounds: tuple[Named, Named],
    **extras: Any,
) -> tuple[Named, optax.OptState]:
    if isinstance(state, optax.LookaheadState):
        raise ValueError(
            "lookahead keeps two sets of parameters, and a chain follows one. Pass the optimiser "
            "that it wraps; the estimate is an average of the iterates already"
        )
    # What stands in for the loss: by a Newton step, how far that is above its least value.
    gains = jax.tree.map(
        lambda g, i: jnp.sum(g * reciprocal(i) * g) / 2, gradient, extras["information"]
    )
    extras["value"] = total(jax.tree.leaves(gains))
    # Wrappers such as `MultiSteps` take extra arguments already, without being transformations.
    if isinstance(optimizer, optax.GradientTransformation):
        optimizer = optax.with_extra_args_support(optimizer)
    try:
        updates, state = optimizer.update(gradient, state, point, **extras)
    except TypeError as error:
        if "required keyword-only argument" not in str(error):
            raise
        raise ValueError(
            "this optimiser needs more than a gradient and a value, as the line search of lbfgs "
            "needs the loss at points of its own. SAPG has only noisy gradients, since p(y) is an "
            f"integral. Use a stochastic optimiser, such as optax.adam(0.05). Optax says: {error}"
        ) from error
    return project(*bounds).update(updates, optax.EmptyState(), point)[0], state
