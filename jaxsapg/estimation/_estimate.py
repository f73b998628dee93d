"""Maximum marginal likelihood estimation."""

import dataclasses

import equinox as eqx
import jax
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsapg._arrays import check_key
from jaxsapg._model import Model
from jaxsapg._unknown import fill, find_unknowns, replace, with_defaults
from jaxsapg.estimation._fit import Fit, summarise
from jaxsapg.estimation._history import Averaging
from jaxsapg.estimation._loop import Loop
from jaxsapg.estimation._recipes import Recipe, scale_free
from jaxsapg.estimation._stopping import Stopping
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
    position: ArrayLike | None = None,
) -> Fit:
    """Find the unknowns of a model that maximise p(y) = ∫ p(x, y) dx, by SAPG.

    Each step draws x from the posterior with one move of a Markov chain, and moves the unknowns
    along ∇ log p(x, y), whose posterior mean is ∇ log p(y). It works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        model: A model with at least one unknown.
        recipe: `estimation.scale_free()`, the default, or `estimation.published()`. The arguments
            below replace its parts.
        sampler: The Markov kernel.
        optimizer: Any Optax optimiser. It minimises −log p over a dict of the unknowns, each on
            its own log or linear scale. Reuse one object, or each call compiles again.
        averaging: Which iterates make up the estimate.
        stop: The rule for stopping early.
        warmup: Steps of the sampler before the first update.
        samples_per_step: Samples whose scores are averaged for each update.
        max_steps: The most updates to make. Default: 2,000 for large signals, more for small.
        position: Where the chain starts. Default: a rough fit to the data.

    Returns:
        A `Fit`. Failure is reported in its `status`, not raised.
    """
    check_key(key)
    if not model.unknowns:
        raise ValueError("the model has no unknowns: leave out theta or sigma, or pass Unknown()")
    changes = {
        "sampler": sampler,
        "optimizer": optimizer,
        "averaging": averaging,
        "stop": stop,
        "warmup": warmup,
        "samples_per_step": samples_per_step,
        "max_steps": max_steps,
    }
    given = {name: value for name, value in changes.items() if value is not None}
    recipe = dataclasses.replace(recipe or scale_free(), **given)
    return _estimate(key, model, recipe, model._checked(position))


@eqx.filter_jit
def _estimate(key: PRNGKeyArray, model: Model, recipe: Recipe, position: Array | None) -> Fit:
    position = model._start(position)
    model = _with_recipe_defaults(model, recipe)._with_starts(position)
    if recipe.noise_stages > 1 and "sigma" in model.unknowns:
        return _in_stages(key, model, recipe, position)
    loop = Loop(model, recipe)
    return summarise(loop, loop.run(key, position))


def _with_recipe_defaults(model: Model, recipe: Recipe) -> Model:
    completed = {
        name: with_defaults(unknown, initial=d.initial, lower=d.lower, upper=d.upper)
        for name, unknown in find_unknowns(model).items()
        if (d := recipe.defaults.get(name)) is not None
    }
    return fill(model, completed)


def _in_stages(key: PRNGKeyArray, model: Model, recipe: Recipe, position: Array) -> Fit:
    """Run several times, with the sampler's step held at what the last estimate calls for."""
    unknowns = find_unknowns(model)
    if unknowns["sigma"].lower is None:
        raise ValueError(
            "this recipe sets its first step size from the least possible noise; pass "
            "sigma=Unknown(lower=..., upper=...)"
        )

    def stage(values: dict[str, Array], key: PRNGKeyArray) -> tuple[dict[str, Array], Fit]:
        loop = Loop(model, replace(recipe, sampler=recipe.sampler._frozen(fill(model, values))))
        fit = summarise(loop, loop.run(key, position))
        return fit.params, fit

    worst_case = {n: u.lower if n == "sigma" else u.initial for n, u in unknowns.items()}
    _, fits = jax.lax.scan(stage, worst_case, jax.random.split(key, recipe.noise_stages))
    return jax.tree.map(lambda stages: stages[-1], fits)
