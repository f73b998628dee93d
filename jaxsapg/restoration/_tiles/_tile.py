"""Restoring one tile, and keeping it."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg._storage.archive import read_archive, write_archive
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, found_kernel, light, solved
from jaxsapg.restoration._error_bars import error_bars
from jaxsapg.restoration._grid import Units
from jaxsapg.restoration._noise_models import NoiseModel
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._source import Source
from jaxsapg.restoration._tiles._layout import Place

# Those on which a tile depends. Adding one would keep earlier checkpoints from resuming.
_DECISIVE = (
    *("psf_name", "prior", "noise", "sigma", "theta", "gain", "offset", "background"),
    *("nonnegative", "refine", "uncertainty", "uncertainty_steps", "patches_above", "seed"),
)


class Plan(NamedTuple):
    """What all tiles share. `identity` stands for the inputs that it was found from."""

    source: Source
    noise: NoiseModel
    floor: np.ndarray | float | None
    dark: np.ndarray | float
    units: Units
    estimated: dict[str, Any]
    params: dict[str, Any]
    identity: str
    folder: Path | None

    @staticmethod
    def after(pilot: Attempt, source: Source, folder: Path | None) -> "Plan":
        problem, sample = pilot.problem, pilot.problem.sample.observed
        settings = {name: getattr(source.settings, name) for name in _DECISIVE}
        given = jax.tree.leaves(source.psf)
        return Plan(
            dataclasses.replace(source.bare, psf=found_kernel(pilot)),
            dataclasses.replace(problem.noise, detector=pilot.detector),
            problem.floor,
            problem.dark(pilot.detector),
            problem.units,
            jax.device_get(pilot.estimated),
            jax.device_get(pilot.params),
            # The estimates themselves are left out, since other machines round them differently.
            _digest([settings, sample.spacing, sample.space], sample.y, *given),
            folder,
        )


class Tile(NamedTuple):
    """`fields` are arrays over the core, or the file that holds them."""

    fields: dict[str, np.ndarray] | Path
    # For each channel: the light that was recorded, and that which the solver kept.
    recorded: np.ndarray
    restored: np.ndarray
    brightening: np.ndarray
    failures: list[str]
    concerns: list[str]
    misfit: str | None

    def field(self, name: str) -> np.ndarray:
        if isinstance(self.fields, Path):
            return read_archive(self.fields, only=(name,))[1][name]
        return self.fields[name]


_SUMS, _VERDICTS = Tile._fields[1:4], Tile._fields[4:]


def restore_tile(plan: Plan, place: Place, number: int, parts: list[Any]) -> Tile:
    """From the folder, if it holds this tile of these data under these settings."""
    if plan.folder is None:
        return _computed(plan, place, number, parts)
    limits = [(part.start, part.stop) for part in (*place.window, *place.core)]
    hidden = np.ma.getmask(parts[0])
    path = plan.folder / f"{number}-{_digest([plan.identity, limits], *parts, hidden)}.npz"
    if not path.exists():
        tile = _computed(plan, place, number, parts)
        assert isinstance(tile.fields, dict)
        header = {"kind": "tile"} | {name: getattr(tile, name) for name in _VERDICTS}
        write_archive(path, header, tile.fields | {name: getattr(tile, name) for name in _SUMS})
    header, sums = read_archive(path, only=_SUMS)
    found: Any = sums | {name: header[name] for name in _VERDICTS}
    return Tile(path, **found)


def _digest(description: Any, *arrays: Any) -> str:
    digest = hashlib.sha256(json.dumps(description, default=np.generic.item).encode())
    for array in arrays:
        digest.update(b"-" if array is None else np.ascontiguousarray(array, np.float32).data)
    return digest.hexdigest()[:24]


def _computed(plan: Plan, place: Place, number: int, parts: list[Any]) -> Tile:
    settings, detector = plan.source.settings, plan.noise.detector
    assert detector is not None
    values, zeros = np.asarray(parts[0], float), np.zeros(parts[0].shape)
    fields = {"residual": zeros, "is_restored": zeros > 0}
    fields |= {"std": zeros} if settings.uncertainty else {}
    fields |= {"outliers": zeros} if settings.noise == "impulsive" else {}
    given = plan.source.observe_any(*parts)
    if given is None or (observed := plan.source.usable(given)) is None:
        fields["data"] = zeros + np.nan if given is None else given.shown
        gaps = np.isnan(fields["data"])
        level = plan.units.offset if given is None else float(np.median(given.values))
        fields["image"] = np.where(gaps, level, fields["data"])
        concerns = [_concerns.about_empty_tile(level)] * bool(gaps[place.core].any())
        nothing = np.zeros(())
        return Tile(_kept(fields, place), nothing, nothing, nothing + 1, [], concerns, None)

    problem = Problem(observed, plan.noise, settings, plan.floor, False, plan.units)
    attempt = solved(problem, detector, plan.estimated, plan.params)
    concerns = _concerns.about_saturation(attempt.scene, observed, detector)
    data = observed.shown
    is_filler = np.isnan(data) & ~np.isnan(given.shown)
    if is_filler[place.core].any():
        concerns.append(_concerns.about_filler(values[place.core][is_filler[place.core]]))
    fields |= {"data": data, "residual": attempt.residual, "is_restored": ~is_filler}
    fields["image"] = np.where(is_filler, values, attempt.scene)
    if attempt.outliers is not None:
        fields["outliers"] = attempt.outliers
    if settings.uncertainty:
        key = jax.random.fold_in(jax.random.key(settings.seed), number)
        fields["std"], doubts = error_bars(key, attempt)
        concerns += doubts
    sums = _light(observed.windows([place.core])[0], attempt, place, plan.dark)
    return Tile(_kept(fields, place), *sums, attempt.failures, concerns, attempt.misfit.text)


def _light(
    core: Observed, attempt: Attempt, place: Place, dark: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    factor, prediction = np.asarray(attempt.brightening), core.y - attempt.residual[place.core]
    return light(core, core.y, dark), light(core, prediction, dark) / factor, factor


def _kept(fields: dict[str, np.ndarray], place: Place) -> dict[str, np.ndarray]:
    return {
        name: field[place.core].astype(bool if field.dtype == bool else np.float32)
        for name, field in fields.items()
    }
