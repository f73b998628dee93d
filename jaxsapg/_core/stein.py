"""Stein's unbiased risk estimate (SURE), by a finite difference along one draw of the noise.

Up to a constant, ‖W(Ax̂ − Ax)‖² is estimated by ‖W(y − Ax̂)‖² + 2·⟨Wn, W·(∂Ax̂/∂y)·n⟩, for a draw n
that has the covariance of the noise.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsapg._core.arrays import inner


def stein_terms(
    residuals: Sequence[Array],
    responses: Sequence[Array],
    draw: Array,
    weighted: Callable[[Array], Array] = lambda values: values,
) -> tuple[Float[Array, "estimates estimates"], Float[Array, " estimates"]]:
    """M and t, such that the blend of some estimates with shares s has the risk sᵀMs + 2tᵀs.

    Each estimate has a residual y − Ax̂ and a response (∂Ax̂/∂y)·n. `weighted` applies WᵀW.
    """
    products = [[inner(a, b) for a in residuals] for b in map(weighted, residuals)]
    draw = weighted(draw)
    return jnp.array(products), jnp.array([inner(each, draw) for each in responses])
