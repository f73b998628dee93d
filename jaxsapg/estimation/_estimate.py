"""Maximum marginal likelihood estimation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import is_traced, with_rows
from jaxsapg._core.checks import check_key
from jaxsapg._core.modules import replace
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import at_starts, fill, find_unknowns, is_unknown
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg._storage.paths import PathLike
from jaxsapg.estimation._fit import Fit
from jaxsapg.estimation._history import Averaging
from jaxsapg.estimation._job import Job
from jaxsapg.estimation._loop import Lengths, Loop
from jaxsapg.estimation._normalisers import Normaliser, denoiser_of
from jaxsapg.estimation._optimizer import Optimizer
from jaxsapg.estimation._prior_label import label_of
from jaxsapg.estimation._recipes import Recipe
from jaxsapg.estimation._resuming import identify, settings_of
from jaxsapg.estimation._score import Penalties
from jaxsapg.estimation._setup import Problem
from jaxsapg.estimation._stopping import Stopping
from jaxsapg.models import Condition, Model, traits_of
from jaxsapg.samplers import Sampler

# The strength of a denoiser that suits its data is about 1, unless its user expects less.
_COLLAPSED = 0.1


def estimate(
    key: PRNGKeyArray,
    model: Model | Sequence[Model],
    recipe: Recipe | None = None,
    *,
    sampler: Sampler | None = None,
    optimizer: Optimizer | None = None,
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
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    condition: Condition = True,
) -> Fit:
    """Estimate a model's unknown parameters by maximum marginal likelihood.

    Find the unknowns of a model that maximise p(y) = ∫ p(x, y) dx, by SAPG. Each step draws x from
    the posterior with one move of a Markov chain, and moves the unknowns along ∇ log p(x, y), whose
    posterior mean is ∇ log p(y). A small linear Gaussian model gets that mean exactly, and Newton's
    steps. It works under `jit` and `vmap`, apart from `progress` and `checkpoint`.
    `estimation.sapg` gives its single steps.

    Args:
        key: A JAX random key.
        model: A model with at least one unknown; or a list of such models, alike but for their
            arrays, whose signals are independent and which share the unknowns of the first.
        recipe: `estimation.scale_free()`, which is the default unless the operator has unknowns,
            `semi_blind()`, `unsmoothed()` or `published()`. The arguments below replace its parts.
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
            it, with the settings that it began with.
        checkpoint_seconds: The least time between two saves.
        condition: As for `sample`. With False, tiny operators are still tabulated. A list of
            models is never conditioned.

    Returns:
        A `Fit`. Failure is reported in its `status`, not raised.
    """
    check_key(key)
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
    given = {"recipe": recipe, "changes": changes, "condition": condition}
    problem = Problem.of(model, batch_size, position, penalties)
    store = Checkpoint(checkpoint, "estimate", checkpoint_seconds)
    recipe, condition = settings_of(store, problem, given)
    algorithm, started = problem.algorithm(recipe, condition)
    identify(store, key, problem, started, given, (recipe, condition), batch_size)

    # Small signals need more steps for the same precision, and their steps are cheaper.
    steps = recipe.max_steps or min(max(2**29 // algorithm._score.size, 2000), 2**17)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(at_starts(find_unknowns(started))))
    is_static = is_traced((key, algorithm, recipe))
    lengths = Lengths.of(steps, numbers, recipe.stop, is_static=is_static)
    stages = recipe.noise_stages if "sigma" in started.unknowns else 1
    job = Job(key, Loop(algorithm, recipe.averaging, recipe.stop, lengths), stages, standard_errors)
    fit = job.run(store, progress)
    prior, knee = label_of(started.prior, traits_of(started).is_rough, recipe.sampler)
    if store.began_in < 7:  # the fits in a study's checkpoint have no room for these
        prior, knee = "", None
    return replace(
        fit,
        status=_explained(fit, started),
        model=fill(started, fit.params),
        trace=with_rows(fit.trace, int(lengths.capacity)),
        _prior=prior,
        _knee=knee,
        # An optimiser is made of closures, which cannot be pickled.
        _settings=replace(recipe, optimizer=type(recipe.optimizer).__name__),
    )


def _explained(fit: Fit, model: Model) -> Status:
    """The status, or the cause of it where that is a denoiser."""
    denoiser, found = denoiser_of(model), denoiser_of(fill(model, fit.params))
    if denoiser is None or found is None or not is_unknown(denoiser.strength):
        return fit.status
    least = _COLLAPSED * jnp.minimum(denoiser.strength.initial, 1)
    has_escaped = (found.strength < least) | (fit.status == Status.diverged)
    return Status.where(has_escaped, Status.improper, fit.status)
