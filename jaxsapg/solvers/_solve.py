"""Maximum a posteriori estimation."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_count, check_kind, check_positive
from jaxsapg._core.compiling import brief_jit, filter_jit
from jaxsapg._core.status import Outcome, Status
from jaxsapg._core.unknown import require_known
from jaxsapg.models import Condition, Model, Preconditioner, check_condition, traits_of
from jaxsapg.solvers._admm import ADMM
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._dense import densified
from jaxsapg.solvers._fista import FISTA, suits
from jaxsapg.solvers._fixed_point import fixed_point
from jaxsapg.solvers._reweighted import Reweighted


class Solution(Outcome):
    """A MAP estimate. Check `converged`, and read `message` if not.

    Attributes:
        status: How the iteration ended.
        value: The minimiser.
        steps: The number of iterations.
        residual: What was compared with the tolerance: the last move, or a tenth of the bound on
            the distance to the minimiser if that is larger.
    """

    value: Array
    steps: Int[Array, ""]
    residual: Scalar

    def _repr_html_(self) -> str | None:
        from jaxsapg import _display

        is_single = self._is_known and jnp.ndim(self.steps) == 0
        return _display.solution(self, self._verdict) if is_single else None


def solve_map(
    model: Model,
    solver: Solver | None = None,
    *,
    tolerance: float = 1e-3,
    max_steps: int = 5000,
    position: ArrayLike | None = None,
    confirm: bool = True,
    condition: Condition = True,
) -> Solution:
    """Find the maximum a posteriori (MAP) estimate of the signal.

    Minimise f(x) + θ·g(x), with no smoothing. It works under `jit`, `vmap` and `grad`. Derivatives
    in the data and the parameters are those of the fixed point, and take no memory for the
    iterations. At the default tolerance they can be a few per cent off.

    Args:
        model: A model with no unknowns, such as the `model` of a `Fit`. If it is not convex, as
            with heavy-tailed noise, the result is a local minimum near `position`.
        solver: Default: `solvers.ADMM()` or `solvers.FISTA()`, whichever suits the model.
        tolerance: Stop when a step moves the primal and dual variables by less than this, as a
            root mean square over pixels in posterior standard deviations. It has no units.
        max_steps: The most iterations, rounded up to a whole `step` of the solver.
        position: The first iterate. Default: a rough fit to the data.
        confirm: Whether a subgradient must show that the minimiser is within ten tolerances.
            Without that, steps that are short because the noise is low can pass for convergence.
        condition: Whether to find a preconditioner for an operator that has no exact `gram`, as
            `Model.preconditioner` chooses it; or which: `"dense"`, `"tabulated"` or `"probed"`.

    Returns:
        A `Solution`, whose `value` is the minimiser. Failure is reported in its `status`.
    """
    check_kind("model", model, Model, "Model(likelihood, prior)")
    check_kind("solver", solver, Solver | None, "solvers.ADMM()")
    check_condition(condition)
    require_known(model)
    check_positive("tolerance", tolerance)
    check_count("max_steps", max_steps)
    start = None if position is None else model.start(position)
    if condition is True:
        condition = _preconditioner(model, solver) or False
    if condition == "dense":
        solver = _densified(solver or ADMM(), model)
    elif isinstance(condition, str):
        model = model.conditioned(start, "solving", condition)
    return _solve(model, solver, start, as_float(tolerance), jnp.asarray(max_steps), confirm)


def _default_solver(model: Model) -> Solver:
    if model.likelihood.majorant(jnp.zeros(model.shape)) is not None:
        return Reweighted()
    return FISTA() if suits(model) else ADMM()


@brief_jit
def _preconditioner(model: Model, solver: Solver | None) -> Preconditioner | None:
    method = model.preconditioner("solving", dense=solver is None or type(solver) is ADMM)
    if method in (None, "dense") or (solver or _default_solver(model)).is_preconditioned(model):
        return method
    return None


@filter_jit
def _densified(solver: Solver, model: Model) -> Solver:
    if type(solver) is not ADMM or not traits_of(model).has_gaussian_noise:
        raise ValueError(
            "only ADMM has a dense form, and only for Gaussian noise; leave `condition` out"
        )
    return densified(solver, model)


@filter_jit
def _solve(
    model: Model,
    solver: Solver | None,
    position: Array | None,
    tolerance: Scalar,
    max_steps: Array,
    confirm: bool,
) -> Solution:
    solver = solver or _default_solver(model)
    state, steps, residual = fixed_point(model, solver, position, tolerance, max_steps, confirm)
    status = Status.where(residual <= tolerance, Status.converged, Status.max_steps)
    status = Status.where(jnp.isfinite(residual), status, Status.diverged)
    return Solution(status, model.unpack(solver.value(model, state)), steps, residual)
