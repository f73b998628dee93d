"""Maximum marginal likelihood estimation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.checks import check_key
from jaxsapg._core.modules import as_pytree, replace
from jaxsapg._core.unknown import at_starts, fill, find_unknowns, require_known, with_defaults
from jaxsapg.estimation._fit import Fit, summarise
from jaxsapg.estimation._history import Averaging
from jaxsapg.estimation._loop import Loop
from jaxsapg.estimation._normalisers import Normaliser, default_normaliser
from jaxsapg.estimation._recipes import Recipe, default_recipe
from jaxsapg.estimation._score import Penalties, Score
from jaxsapg.estimation._stopping import Stopping
from jaxsapg.models import Model
from jaxsapg.priors import Prior
from jaxsapg.samplers import Sampler


def estimate(
    key: PRNGKeyArray,
    model: Model,
    recipe: Recipe | None = None,
    *,
    sampler: Sampler | None = None,
    optimizer: optax.GradientTransformation | None = None,
    averaging: Averaging | None = None,
    stop: Stopping | None = None,
    warmup: int | None = None,
    samples_per_step: int | None = None,
    max_steps: int | None = None,
    normaliser: Normaliser | None = None,
    penalties: Penalties | None = None,
    position: PyTree[ArrayLike] | None = None,
    standard_errors: bool = False,
) -> Fit:
    """Find the unknowns of a model that maximise p(y) = ∫ p(x, y) dx, by SAPG.

    Each step draws x from the posterior with one move of a Markov chain, and moves the unknowns
    along ∇ log p(x, y), whose posterior mean is ∇ log p(y). It works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        model: A model with at least one unknown.
        recipe: `estimation.scale_free()`, which is the default unless the operator has unknowns,
            `semi_blind()` or `published()`. The arguments below replace its parts.
        sampler: The Markov kernel.
        optimizer: Any Optax optimiser. It minimises −log p over a dict of the unknowns, each on
            its own log or linear scale. Reuse one object, or each call compiles again.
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

    Returns:
        A `Fit`. Failure is reported in its `status`, not raised.
    """
    check_key(key)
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
    start = model._checked(position)
    if recipe.sampler._has_fixed_step:
        recipe.sampler._check(at_starts(_with_starts(model, recipe, model._start(start))))
    return _estimate(key, model, recipe, _checked(penalties or {}, model), start, standard_errors)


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
def _estimate(
    key: PRNGKeyArray,
    model: Model,
    recipe: Recipe,
    penalties: Penalties,
    position: Array | None,
    standard_errors: bool,
) -> Fit:
    x = model._start(position)
    model = _with_starts(model, recipe, x)
    normaliser = recipe.normaliser or default_normaliser(model)

    def run(key: PRNGKeyArray, model: Model, recipe: Recipe, x: Array) -> Fit:
        loop = Loop(Score(model, recipe.sampler, normaliser, penalties), recipe)
        return summarise(key, loop, loop.run(key, x), with_standard_errors=standard_errors)

    if recipe.noise_stages > 1 and "sigma" in model.unknowns:
        return _in_stages(run, key, model, recipe, x)
    return run(key, model, recipe, x)


def _with_starts(model: Model, recipe: Recipe, x: Array) -> Model:
    completed = {
        name: with_defaults(unknown, initial=d.initial, lower=d.lower, upper=d.upper)
        for name, unknown in find_unknowns(model).items()
        if (d := recipe.defaults.get(name)) is not None
    }
    return fill(model, completed)._with_starts(x)


def _in_stages(
    run: Callable[[PRNGKeyArray, Model, Recipe, Array], Fit],
    key: PRNGKeyArray,
    model: Model,
    recipe: Recipe,
    x: Array,
) -> Fit:
    """Run several times, with the sampler's step held at what the last estimate of σ calls for."""
    sigma = find_unknowns(model)["sigma"]
    if sigma.lower is None:
        raise ValueError(
            "this recipe sets its first step size from the least possible noise; pass "
            "sigma=Unknown(lower=..., upper=...)"
        )

    def stage(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Fit]:
        tuned_to, start, x = carry
        sampler = recipe.sampler._frozen(at_starts(fill(model, {"sigma": tuned_to})))
        started = fill(model, {"sigma": replace(sigma, initial=start)})
        fit = run(key, started, replace(recipe, sampler=sampler), x)
        return (fit.params["sigma"], fit.params["sigma"], model._packed(fit.position)), fit

    keys = jax.random.split(key, recipe.noise_stages)
    _, fits = jax.lax.scan(stage, (sigma.lower, sigma.initial, x), keys)
    last = jax.tree.map(lambda stages: stages[-1], fits)
    return replace(last, _key_data=jax.random.key_data(key))
