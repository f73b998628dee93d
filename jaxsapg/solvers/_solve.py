"""Maximum a posteriori estimation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.unknown import require_known
from jaxsapg.likelihoods._scale_mixtures import ScaleMixture
from jaxsapg.models import Model
from jaxsapg.solvers import _fista
from jaxsapg.solvers._admm import ADMM
from jaxsapg.solvers._base import Solution, Solver, iterate
from jaxsapg.solvers._reweighted import Reweighted


def solve_map(
    model: Model,
    solver: Solver | None = None,
    *,
    tolerance: float = 1e-3,
    max_steps: int = 5000,
    position: ArrayLike | None = None,
) -> Solution:
    """Minimise f(x) + θ·g(x), with no smoothing. It works under `jit` and `vmap`.

    Args:
        model: A model with no unknowns, such as the `model` of a `Fit`. If it is not convex, as
            with heavy-tailed noise, the result is a local minimum near `position`.
        solver: `solvers.ADMM()` or `solvers.FISTA()`. Default: whichever suits the model.
        tolerance: Stop when a step moves the primal and dual variables by less than this, as a
            root mean square over pixels in posterior standard deviations. It has no units.
        max_steps: The most iterations, rounded up to a multiple of 5.
        position: The first iterate. Default: a rough fit to the data.

    Returns:
        A `Solution`, whose `value` is the minimiser. Failure is reported in its `status`.
    """
    require_known(model)
    check_positive("tolerance", tolerance)
    check_count("max_steps", max_steps)
    limits = as_float(tolerance), jnp.asarray(max_steps)
    return _solve(model, solver, model._checked(position), *limits)


@eqx.filter_jit
def _solve(
    model: Model, solver: Solver | None, position: Array | None, tolerance: Scalar, max_steps: Array
) -> Solution:
    if solver is None and isinstance(model.likelihood, ScaleMixture):
        solver = Reweighted()
    elif solver is None:
        solver = _fista.FISTA() if _fista.suits(model) else ADMM()
    return iterate(solver, model, model._start(position), tolerance, max_steps)
