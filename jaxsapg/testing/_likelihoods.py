"""The check of a likelihood."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsapg.likelihoods import Likelihood, Observation
from jaxsapg.models import Model
from jaxsapg.priors import Sum
from jaxsapg.testing._dense import (
    assert_bounds,
    assert_close,
    assert_proximal,
    check_size,
    matrix_of,
    noise_like,
    require,
    with_matrix,
)


def check_likelihood(likelihood: Likelihood, position: ArrayLike | None = None) -> None:
    """Check `grad`, `curvature`, `in_basis`, `majorant` and an `Observation`'s `loss_prox`.

    `log_normaliser` is an integral over the data, and is not checked.

    Args:
        likelihood: With no unknowns.
        position: The checks are made there, and at 1 and 5 standard deviations from it by the
            curvature. Default: `initial_position`.
    """
    check_size(likelihood.shape)
    model = Model(likelihood, Sum())
    if model.unknowns:
        raise ValueError(f"give {' and '.join(model.unknowns)} a value for the check")
    centre, largest = eqx.filter_jit(
        lambda: (model.start(position), likelihood.curvature().largest)
    )()
    require(0 < largest < jnp.inf, f"curvature must be positive and finite, not {largest}")
    for seed, distance in enumerate((1e-2, 1, 5)):
        x = centre + distance * largest**-0.5 * noise_like(seed, centre)
        found = _derived(likelihood, jnp.abs(x) if likelihood.is_non_negative else x, centre)
        assert_close(found["grad"], found["slope"], "grad is not that of smoothed_energy", 1e-2)
        assert_bounds(found["curvature"], found["hessian"], "curvature")
        assert_close(found["in_basis"], found["energy"], "in_basis gives another energy", 1e-2)
        assert_close(found["in_basis grad"], found["grad"], "in_basis gives another grad", 1e-2)
        if likelihood.is_smooth:
            assert_close(found["smoothed"], found["energy"], "is_smooth is wrongly True")
        if "majorant" in found:
            bound, actual = found["majorant"]
            require(bound >= actual - 1e-3 * (1 + abs(actual)), "majorant dips below the energy")
    if isinstance(likelihood, Observation):
        _check_prox(likelihood, likelihood.operator(x))


@eqx.filter_jit
def _derived(likelihood: Likelihood, x: Array, other: Array) -> dict[str, Any]:
    bound = likelihood.curvature()
    moved, coordinates = likelihood.in_basis(bound.basis), bound.basis.analyse(x)
    gradient, hessian_times = jax.linearize(likelihood.grad, x)
    found: dict[str, Any] = {
        "energy": likelihood.energy(x),
        "smoothed": likelihood.smoothed_energy(x),
        "grad": gradient,
        "slope": jax.grad(likelihood.smoothed_energy)(x),
        "curvature": with_matrix(bound, x.shape),
        "hessian": matrix_of(hessian_times, x.shape),
        "in_basis": moved.energy(coordinates),
        "in_basis grad": bound.basis.synthesise(moved.grad(coordinates)),
    }
    if (above := likelihood.majorant(other)) is not None:
        found["majorant"] = [f.energy(x) - f.energy(other) for f in (above, likelihood)]
    return found


def _check_prox(likelihood: Observation, prediction: Array) -> None:
    for multiple in (0.3, 10):
        step = multiple / float(likelihood.loss_curvature().largest)
        if (nearest := likelihood.loss_prox(prediction, step)) is not None:
            assert_proximal(
                lambda v: jnp.sum(likelihood.loss(v)), nearest, prediction, step, "loss_prox"
            )
