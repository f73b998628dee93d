"""Choosing θ by any rule, with the same MAP solver."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.checks import check_key, check_kind, check_untraced
from jaxsapg._core.status import Outcome, Status
from jaxsapg._core.unknown import find_unknowns, require_known
from jaxsapg.models import Model
from jaxsapg.selection._path import Choice, Path
from jaxsapg.solvers import Solver

Rule = Callable[[Path], Choice]


class Selection(Outcome):
    """A choice of weights. Check `converged`.

    Attributes:
        status: `on_bound` if the rule found no answer within the bounds and a factor 10⁴ of the
            start, or only a plateau, where the MAP estimate no longer changes.
        params: The weights by name.
        model: The model with them filled in.
        value: Its MAP estimate.
    """

    params: dict[str, Array]
    model: Model = eqx.field(repr=False)
    value: Array = eqx.field(repr=False)


def select(
    key: PRNGKeyArray,
    model: Model,
    rule: Rule,
    *,
    solver: Solver | None = None,
    tolerance: float = 2e-3,
) -> Selection:
    """Choose the unknown weights of a model's prior: `select(key, model, discrepancy())`.

    Args:
        key: A JAX random key, for the rules that need one.
        model: With a known likelihood. An `Unknown`'s initial value is where the search starts,
            and its bounds are kept.
        rule: One of this module's rules.
        solver: For every MAP estimate along the way, as in `solve_map`.
        tolerance: Likewise.
    """
    check_key(key)
    check_kind("model", model, Model, "Model(likelihood, prior)")
    check_untraced("select", (key, model))
    require_known(model.likelihood)
    unknowns = find_unknowns(model)
    if not unknowns or any(unknown.scale != "log" for unknown in unknowns.values()):
        raise ValueError("the prior needs an unknown, positive weight to choose: leave out theta")
    path = Path(key, model, solver, tolerance)
    point, status = rule(path)
    chosen = path.model_at(point)
    solution = path.solve(chosen)
    status = Status.where(solution.converged, status, solution.status)
    return Selection(status, path.params_at(point), chosen, solution.value)
