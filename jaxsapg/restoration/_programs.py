"""The compiled work of a restoration, in a form that the command can keep between runs."""

from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxsapg._core.arrays import as_float
from jaxsapg._core.status import Outcome, code_of, status_of
from jaxsapg._storage.programs import kept_jit
from jaxsapg.estimation import Trace, estimate
from jaxsapg.models import Model
from jaxsapg.solvers import Solution, Solver, solve_map


class Estimated(Outcome):
    """What is used of a `Fit`."""

    params: dict[str, Array]
    steps: Int[Array, ""]
    trace: Trace


def estimated(key: PRNGKeyArray, model: Model, position: Any, **options: Any) -> Estimated:
    code, params, steps, rows = jax.device_get(
        _estimate(jax.random.key_data(key), model, position, options)
    )
    return Estimated(status_of(code), params, steps, Trace(*rows))


def minimised(
    model: Model, solver: Solver | None, position: Any, tolerance: float, *, confirm: bool
) -> Solution:
    code, *rest = _minimise(model, solver, position, as_float(tolerance), confirm)
    return Solution(status_of(code), *rest)


@kept_jit
def _estimate(key_data: Array, model: Model, position: Any, options: dict[str, Any]) -> tuple:
    key = jax.random.wrap_key_data(key_data)
    fit = estimate(key, model, position=position, condition=False, **options)
    rows = fit.trace.step, fit.trace.params, fit.trace.score
    return code_of(fit.status), fit.params, fit.steps, rows


@kept_jit
def _minimise(
    model: Model, solver: Solver | None, position: ArrayLike | None, tolerance: Any, confirm: bool
) -> tuple:
    found = solve_map(
        model, solver, tolerance=tolerance, position=position, confirm=confirm, condition=False
    )
    return code_of(found.status), found.value, found.steps, found.residual
