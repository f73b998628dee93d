"""Choosing between models of the same data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsapg._core.checks import check_count, check_key, check_kind, check_untraced
from jaxsapg._core.status import Outcome, Status
from jaxsapg._core.unknown import Unknown
from jaxsapg.estimation import estimate
from jaxsapg.models import Model
from jaxsapg.samplers import Sampler, preconditioned
from jaxsapg.selection._evidence import check_mixing, log_evidence_ratio
from jaxsapg.solvers import solve_map


class Comparison(Outcome):
    """A ranking of candidate models. Check `converged`.

    Attributes:
        status: That of the first estimate, solution or chain that did not converge, if any.
        best: The index of the winner.
        scores: Each candidate's log evidence, or log likelihood at its MAP estimate, less the
            winner's.
        errors: The error of each score, which allows for the chain's lag and so is at least 1.4
            times its spread over seeds; 0 under the residual rule.
        models: The candidates, with their unknowns estimated.
    """

    best: int
    scores: Float[np.ndarray, " candidates"]
    errors: Float[np.ndarray, " candidates"]
    models: list[Model] = eqx.field(repr=False)


def compare(
    key: PRNGKeyArray,
    models: Sequence[Model],
    rule: Literal["evidence", "residual"] = "evidence",
    *,
    sampler: Sampler | None = None,
    nodes: int = 14,
    steps: int = 15,
) -> Comparison:
    """Rank candidate models of the same data, such as different blurs, after fitting each.

    Args:
        key: A JAX random key.
        models: The candidates. Their unknowns are estimated first.
        rule: `"evidence"` compares p(y) itself, by path sampling; the candidates must share the
            signal's shape, and their priors may differ only where log Z follows in closed form, as
            in θ. `"residual"` compares p(y | x̂) at the MAP estimates (SAPG thesis, Algorithm 8);
            it is quicker, and in strong noise favours the mildest blur.
        sampler: For the estimates and the path. Default: `preconditioned(factor=1.0)`.
        nodes: Points on the path between two candidates.
        steps: Steps of the chain at each point, each way.
    """
    check_key(key)
    check_count("the number of candidates", len(models), 2)
    for model in models:
        check_kind("model", model, Model, "Model(likelihood, prior)")
    check_untraced("compare", (key, models))
    check_count("nodes", nodes, 4)
    check_count("steps", steps, 6)
    if rule not in ("evidence", "residual"):
        raise ValueError(f"rule must be 'evidence' or 'residual', not {rule!r}")
    sampler = sampler or preconditioned(factor=1.0)
    fit_key, path_key = jax.random.split(key)
    fits = [
        estimate(fit_key, model, sampler=sampler) if model.unknowns else None for model in models
    ]
    fitted = [model if fit is None else fit.model for model, fit in zip(models, fits, strict=True)]
    outcomes: list[Outcome] = [fit for fit in fits if fit is not None]

    if rule == "evidence":
        scores, errors = _by_evidence(path_key, fitted, sampler, nodes, steps)
        outcomes += [check_mixing(path_key, model, sampler, nodes * steps) for model in fitted]
    else:
        solutions = [solve_map(model, tolerance=3e-3) for model in fitted]
        pairs = zip((model.likelihood for model in fitted), solutions, strict=True)
        scores = -np.array([f.energy(s.value) + f.log_normaliser() for f, s in pairs], float)
        outcomes, errors = outcomes + list(solutions), np.zeros(len(models))
    status = next(
        (outcome.status for outcome in outcomes if not outcome.converged), Status.converged
    )
    status = Status.where(np.isfinite(scores).all(), status, Status.diverged)
    return Comparison(status, int(scores.argmax()), scores - scores.max(), errors, fitted)


def _by_evidence(
    key: PRNGKeyArray, models: list[Model], sampler: Sampler, nodes: int, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate meets the best so far."""
    first = models[0]
    kinds = {(model.shape, jax.tree.structure(model.prior)) for model in models}
    if len(kinds) > 1 or first.prior.log_normaliser(first.shape) is None:
        raise ValueError(
            "evidences can be compared only on one grid and under one kind of prior, with a "
            "closed-form log Z; use rule='residual'"
        )
    for other in models[1:]:
        _check_normalisers(first, other)
    scores, variances, best = np.zeros(len(models)), np.zeros(len(models)), 0
    for index in range(1, len(models)):
        pair_key = jax.random.fold_in(key, index)
        gain, error = log_evidence_ratio(
            pair_key, models[best], models[index], sampler, nodes, steps
        )
        scores[index] = scores[best] + gain
        if gain > 0:
            variances[:index] += error**2
            best = index
        else:
            variances[index] = error**2
    return scores, np.sqrt(variances)


def _check_normalisers(first: Model, second: Model) -> None:
    """log Z is known up to a constant, which is shared only if all that it depends on is."""

    def differs(a: Array, b: Array) -> bool:
        return not np.array_equal(a, b)

    def marked(a: Array, b: Array) -> Array | Unknown:
        return Unknown(np.ones(a.shape)) if differs(a, b) else a

    pairs = zip(jax.tree.leaves(first.prior), jax.tree.leaves(second.prior), strict=True)
    is_continuous = all(eqx.is_inexact_array(a) for a, b in pairs if differs(a, b))
    varying = is_continuous and jax.tree.map(marked, first.prior, second.prior)
    if not varying or not varying.has_normaliser(first.shape):
        raise ValueError(
            "the priors differ in something whose effect on log Z has no closed form, such as "
            "their weights or operators; put any common factor into theta, or use rule='residual'"
        )
