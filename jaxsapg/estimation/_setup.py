"""From what a caller gives to an algorithm: checks, starts, defaults and the preconditioner."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxsapg._core.arrays import as_float, concrete
from jaxsapg._core.checks import check_count, check_finite, check_kind
from jaxsapg._core.compiling import brief_jit
from jaxsapg._core.modules import as_pytree, replace
from jaxsapg._core.unknown import (
    Unknown,
    at_starts,
    fill,
    find_unknowns,
    require_known,
    require_starts,
    with_defaults,
)
from jaxsapg.estimation._minibatches import Pool, PooledScore
from jaxsapg.estimation._normalisers import Normaliser, normaliser_for
from jaxsapg.estimation._optimizer import Optimizer
from jaxsapg.estimation._recipes import Recipe, default_recipe, for_exact_score
from jaxsapg.estimation._sapg import SAPG
from jaxsapg.estimation._score import Penalties, Score
from jaxsapg.models import Condition, LatentModel, Model, check_condition, traits_of
from jaxsapg.priors import Prior
from jaxsapg.samplers import Sampler, prepared


class Problem(NamedTuple):
    """The checked inputs. Of several models, `model` is the first."""

    model: Model
    # Of several priors, one that is off centre decides whether log Z has a closed form.
    hardest: Model
    pool: Pool | None
    position: Array | None
    penalties: Penalties

    @staticmethod
    def of(
        model: Model | Sequence[Model],
        batch_size: int | None,
        position: PyTree[ArrayLike] | None,
        penalties: Penalties | None,
    ) -> "Problem":
        models, pool = _pooled(model, batch_size)
        first = models[0]
        if not first.unknowns:
            raise ValueError(
                "the model has no unknowns: leave out theta or sigma, or pass Unknown()"
            )
        hardest = min(models, key=lambda each: bool(concrete(each.prior.is_homogeneous())))
        x, checked = _positions(first, pool, position), _checked(penalties or {}, first)
        return Problem(first, hardest, pool, x, checked)

    def resolved(
        self, recipe: Recipe | None, changes: dict[str, Any], condition: Condition
    ) -> tuple[Recipe, Condition]:
        """Every setting, and the name of the preconditioner if there is one."""
        check_kind("recipe", recipe, Recipe | None, "estimation.scale_free()")
        check_condition(condition)
        given = {name: value for name, value in changes.items() if value is not None}
        whole = dataclasses.replace(recipe or default_recipe(self.model), **given)
        if self.pool is not None:
            return whole, False
        if condition is True:
            condition = whole.sampler.preconditioner_for(self.model) or True
        is_exact = condition == "dense" and traits_of(self.model).is_gaussian
        has_kinks = any(isinstance(penalty, Prior) for penalty in self.penalties.values())
        is_free = recipe is None and not {"optimizer", "normaliser"} & set(given)
        if is_exact and is_free and not has_kinks:
            whole = dataclasses.replace(for_exact_score(whole), **given)
        return whole, condition

    def algorithm(self, recipe: Recipe, condition: Condition) -> tuple[SAPG, Model]:
        """With the caller's own model, in which each unknown has a start."""
        started, start = _started(self.model, self.pool, recipe.defaults, self.position)
        unknowns = find_unknowns(started)
        require_starts(unknowns)
        _check_counts(unknowns)
        recipe.sampler.check(at_starts(started))
        kernel, chained = recipe.sampler, started
        if self.pool is None and condition:
            kernel, chained = prepared(kernel, started, start, condition)
        elif self.pool is None and kernel.is_preconditioned:
            chained = started.conditioned(start, "tiny")
        hardest, is_dense = fill(self.hardest, unknowns), condition == "dense"
        normaliser = normaliser_for(
            hardest, recipe.normaliser, recipe.sampler, is_dense and kernel.has_exact_score
        )
        parts = chained, kernel, normaliser, self.penalties
        score = Score(*parts) if self.pool is None else PooledScore(*parts, self.pool)
        return SAPG(score, start, recipe.optimizer, recipe.warmup, recipe.samples_per_step), started


def sapg(
    model: Model | Sequence[Model],
    recipe: Recipe | None = None,
    sampler: Sampler | None = None,
    optimizer: Optimizer | None = None,
    *,
    warmup: int | None = None,
    samples_per_step: int | None = None,
    normaliser: Normaliser | None = None,
    penalties: Penalties | None = None,
    position: PyTree[ArrayLike] | None = None,
    batch_size: int | None = None,
    condition: Condition = True,
) -> SAPG:
    """SAPG as a pure `init` and `step`, to scan yourself; `estimate` runs the same two.

        algorithm = sapg(model)
        state = algorithm.init(key)
        state, info = algorithm.step(key, state)

    `state.params` holds the iterates and `info.score` the estimate of ∇ log p(y), each as a dict
    by the unknowns' names. Averaging and stopping are left to you. The arguments are those of
    `estimate`, and it too works under `jit` and `vmap`.
    """
    changes: dict[str, Any] = {"sampler": sampler, "optimizer": optimizer, "normaliser": normaliser}
    changes |= {"warmup": warmup, "samples_per_step": samples_per_step}
    problem = Problem.of(model, batch_size, position, penalties)
    return problem.algorithm(*problem.resolved(recipe, changes, condition))[0]


def _pooled(
    model: Model | Sequence[Model], batch_size: int | None
) -> tuple[Sequence[Model], Pool | None]:
    is_list = isinstance(model, list | tuple)
    models: Any = model if is_list else [model]
    check_count("the number of models", len(models))
    for each in models:
        check_kind("model", each, Model, "Model(likelihood, prior)")
    if batch_size is not None:
        check_count("batch_size", batch_size)
        if not is_list:
            raise ValueError("batch_size needs a list of models, one for each signal")
    size = min(batch_size or len(models), len(models))
    return models, Pool(models, size) if is_list else None


def _positions(model: Model, pool: Pool | None, position: Any) -> Array | None:
    if position is None:
        return None
    if pool is None:
        return model.start(position)
    rows = position if isinstance(model, LatentModel) else as_float(position)
    if {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(rows)} != {(pool.count,)}:
        raise ValueError(f"position must hold the {pool.count} signals along its first axis")
    x = jax.vmap(lambda row: model.start(row))(rows)
    check_finite("position", x)
    return x


def _check_counts(unknowns: dict[str, Unknown]) -> None:
    cure = (
        "If the prior has an operator of your own, it is too ill-conditioned for its rank to be "
        "measured: give `Function` a `rank`, or override `matrix_rank`."
    )
    for name, unknown in unknowns.items():
        if unknown.information is not None:
            check_finite(f"the information on {name}", unknown.information, cure)


def _checked(penalties: Penalties, model: Model) -> Penalties:
    unknowns = find_unknowns(model)
    for name, penalty in penalties.items():
        if name not in unknowns:
            raise ValueError(
                f"the penalty's name {name!r} is not among the unknowns {model.unknowns}"
            )
        if isinstance(penalty, Prior):
            require_known(penalty)
            if unknowns[name].scale != "linear":
                raise ValueError(f"a proximal penalty on {name} needs Unknown(scale='linear')")
    return {
        n: p if isinstance(p, Prior) else as_pytree("a penalty", p) for n, p in penalties.items()
    }


@brief_jit
def _started(
    model: Model, pool: Pool | None, defaults: dict[str, Unknown], x: Array | None
) -> tuple[Model, Array]:
    """The model with a start for each unknown, and where its chains start."""
    completed = {
        name: with_defaults(unknown, initial=d.initial, lower=d.lower, upper=d.upper)
        for name, unknown in find_unknowns(model).items()
        if (d := defaults.get(name)) is not None
    }
    if pool is None:
        x = model.start(x)
        return fill(model, completed).with_starts(x), x
    x = pool.starts(model) if x is None else x
    model = fill(model, completed).with_starts(x[0])
    pooled = {
        name: replace(unknown, information=unknown.information * pool.count)
        for name, unknown in find_unknowns(model).items()
        if unknown.information is not None
    }
    return fill(model, pooled), x
