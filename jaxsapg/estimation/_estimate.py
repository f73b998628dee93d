"""Maximum marginal likelihood estimation."""

import dataclasses
import json
import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import as_float, concrete
from jaxsapg._core.checks import check_count, check_finite, check_key, check_kind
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
from jaxsapg._storage.checkpoint import Checkpoint, began_unconditioned
from jaxsapg.estimation._fit import Fit
from jaxsapg.estimation._history import Averaging
from jaxsapg.estimation._job import Job, Stage
from jaxsapg.estimation._minibatches import Pool
from jaxsapg.estimation._normalisers import Normaliser, normaliser_for
from jaxsapg.estimation._recipes import Recipe, default_recipe
from jaxsapg.estimation._score import Penalties
from jaxsapg.estimation._stopping import Stopping
from jaxsapg.models import LatentModel, Model
from jaxsapg.priors import Prior
from jaxsapg.samplers import Sampler


def estimate(
    key: PRNGKeyArray,
    model: Model | Sequence[Model],
    recipe: Recipe | None = None,
    *,
    sampler: Sampler | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    averaging: Averaging | None = None,
    stop: Stopping | None = None,
    warmup: int | None = None,
    samples_per_step: int | None = None,
    max_steps: int | None = None,
    normaliser: Normaliser | None = None,
    penalties: Penalties | None = None,
    position: PyTree[ArrayLike] | None = None,
    standard_errors: bool = False,
    batch_size: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    condition: bool = True,
) -> Fit:
    """Find the unknowns of a model that maximise p(y) = ∫ p(x, y) dx, by SAPG.

    Each step draws x from the posterior with one move of a Markov chain, and moves the unknowns
    along ∇ log p(x, y), whose posterior mean is ∇ log p(y). It works under `jit` and `vmap`,
    apart from `progress` and `checkpoint`.

    Args:
        key: A JAX random key.
        model: A model with at least one unknown; or a list of such models, alike but for their
            arrays, whose signals are independent and which share the unknowns of the first.
        recipe: `estimation.scale_free()`, which is the default unless the operator has unknowns,
            `semi_blind()` or `published()`. The arguments below replace its parts.
        sampler: The Markov kernel.
        optimizer: Any Optax optimiser. It minimises −log p over a dict of the unknowns, each on
            its own scale. Its `value` is Σ score² / (2·information), which levels off near the
            maximiser. Those with a line search are refused. Reuse one object, or each call
            compiles again.
        averaging: Which iterates make up the estimate.
        stop: The rule for stopping early.
        warmup: Steps of the sampler before the first update.
        samples_per_step: Samples whose scores are averaged for each update.
        max_steps: The most updates to make. Default: 2,000 for large signals, more for small.
        normaliser: Where ∇ log Z comes from. Default: the prior's closed form if it has one, and
            otherwise `estimation.PriorChain()`.
        penalties: By name, a penalty φ to subtract from log p(y): a smooth function of the
            parameter's value, or a `Prior` on it, such as `priors.L1(30.0)`. A `Prior` acts
            through its proximal map, and needs `Unknown(scale="linear")`.
        position: Where the chain starts. Default: a rough fit to the data.
        standard_errors: Whether to find `Fit.standard_error`. For each scalar unknown, and once
            more, it runs the chain about as long again.
        batch_size: Of a list of models, how many are drawn for each step. Default: all.
        progress: Whether to show a progress bar, which counts towards `max_steps`.
        checkpoint: A file in which to save the run as it goes. If it exists the run resumes from
            it. Delete it when you change the optimiser, which is not compared.
        checkpoint_seconds: The least time between two saves.
        condition: Whether to measure a preconditioner and a momentum for an operator that has no
            exact `gram`; see `Model.conditioned`. Tiny ones are tabulated in any case, and those
            of a list of models are not touched.

    Returns:
        A `Fit`. Failure is reported in its `status`, not raised.
    """
    check_key(key)
    models, pool = _pooled(model, batch_size)
    model = models[0]
    check_kind("recipe", recipe, Recipe | None, "estimation.scale_free()")
    if not model.unknowns:
        raise ValueError("the model has no unknowns: leave out theta or sigma, or pass Unknown()")
    changes: dict[str, Any] = {
        "sampler": sampler,
        "optimizer": optimizer,
        "averaging": averaging,
        "stop": stop,
        "warmup": warmup,
        "samples_per_step": samples_per_step,
        "max_steps": max_steps,
        "normaliser": normaliser,
    }
    given = {name: value for name, value in changes.items() if value is not None}
    recipe = dataclasses.replace(recipe or default_recipe(model), **given)
    x, penalties = _positions(model, pool, position), _checked(penalties or {}, model)
    started, start = _started(model, pool, recipe.defaults, x)
    unknowns = find_unknowns(started)
    require_starts(unknowns)
    _check_counts(unknowns)
    recipe.sampler.check(at_starts(started))
    # Of several priors, one that is off centre decides whether log Z has a closed form.
    hardest = min(models, key=lambda each: bool(concrete(each.prior.is_homogeneous())))
    normaliser = normaliser_for(fill(hardest, unknowns), recipe.normaliser)
    kernel, chained = recipe.sampler, started
    if pool is None and condition and not began_unconditioned(checkpoint):
        kernel, chained = kernel.prepared_for(started, start)
    elif pool is None and kernel.is_preconditioned:
        chained = started.conditioned(start, "tiny")
    job = Job(
        key, started, pool, recipe, normaliser, penalties, kernel, chained.likelihood, start,
        standard_errors,
    )  # fmt: skip
    if not progress and checkpoint is None:
        return job.run()
    lengths = recipe.warmup, recipe.samples_per_step, recipe.max_steps, batch_size
    settings = json.dumps([*lengths, *model.unknowns], default=int)
    inputs = {"key": key, "model": model, "models": pool, "recipe": recipe, "position": x}
    inputs |= {"penalties": penalties, "settings": settings}
    store = Checkpoint(
        checkpoint, "estimate", inputs, checkpoint_seconds, Stage.stored, job.readings
    )
    return job.run_watched(store, progress)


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


@eqx.filter_jit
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
