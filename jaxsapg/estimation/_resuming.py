"""What a checkpoint of `estimate` is known by, and the settings that its run keeps."""

import dataclasses
import json
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsapg._core.modules import replace
from jaxsapg._core.readings import readings_of
from jaxsapg._core.unknown import at_starts, find_unknowns
from jaxsapg._storage.checkpoint import Checkpoint
from jaxsapg._storage.identity import Inputs
from jaxsapg._storage.settings import recorded, restored
from jaxsapg.estimation._normalisers import PriorChain, denoiser_of
from jaxsapg.estimation._recipes import OPTIMIZERS, Recipe
from jaxsapg.estimation._setup import Problem
from jaxsapg.models import Condition, Model
from jaxsapg.priors import Prior


def settings_of(
    store: Checkpoint, problem: Problem, given: dict[str, Any]
) -> tuple[Recipe, Condition]:
    """Those that the run began with; for a new one, today's."""
    recipe, condition = problem.resolved(**given)
    if store.settings is not None:
        recipe = restored(store.settings["recipe"], recipe)
        optimizer = OPTIMIZERS.get(store.settings["optimizer"], recipe.optimizer)
        return replace(recipe, optimizer=optimizer), store.settings["condition"]
    if store.began_in >= 7:
        return recipe, condition
    # Until then no score was corrected and no problem was dense. The other defaults stand.
    recipe, _ = problem.resolved(given["recipe"], given["changes"], False)
    if recipe.sampler.is_corrected:
        recipe = dataclasses.replace(recipe, sampler=replace(recipe.sampler, corrected=False))
    # And the strength of a denoiser had a chain on its prior, which the file holds.
    if (denoiser := denoiser_of(problem.model)) and find_unknowns(denoiser):
        recipe = dataclasses.replace(recipe, normaliser=recipe.normaliser or PriorChain())
    return recipe, store.earlier_condition(problem.model, recipe.sampler, given["condition"])


def identify(
    store: Checkpoint,
    key: PRNGKeyArray,
    problem: Problem,
    started: Model,
    given: dict[str, Any],
    settings: tuple[Recipe, Condition],
    batch_size: int | None,
) -> None:
    def readings(model: Model) -> tuple:
        starts: dict[str, Any] = at_starts(find_unknowns(started))
        smooth = {n: p for n, p in problem.penalties.items() if not isinstance(p, Prior)}
        return readings_of(model), [penalty(starts[n] + 1) for n, penalty in smooth.items()]

    recipe, condition = settings
    inputs = {"key": key, "model": problem.model, "models": problem.pool}
    inputs |= {"position": problem.position, "penalties": problem.penalties}
    names = (name for name, known in OPTIMIZERS.items() if known is recipe.optimizer)
    record = {"recipe": recorded(recipe), "optimizer": next(names, None), "condition": condition}
    lengths = recipe.warmup, recipe.samples_per_step, recipe.max_steps, batch_size
    earlier = {
        "recipe": recipe,
        "settings": json.dumps([*lengths, *problem.model.unknowns], default=int),
    }
    own = {"recipe": given["recipe"], "condition": given["condition"], **given["changes"]}
    store.identify(
        Inputs(inputs | own, lambda: readings(problem.model)),
        record,
        Inputs(inputs | earlier, lambda: readings(started)),
    )
