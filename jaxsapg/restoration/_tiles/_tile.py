"""Restoring one tile, with the plan and the parameters that all tiles share."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsapg._core.precision import float_type
from jaxsapg._storage.archive import read_archive
from jaxsapg.restoration._calibrate import Calibration, light
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import Source, inspect
from jaxsapg.restoration._judge import judge
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._plan import Decisions
from jaxsapg.restoration._run import restored
from jaxsapg.restoration._tiles._layout import Place


class Shared(NamedTuple):
    """What all tiles have in common. The source has no arrays."""

    source: Source
    plan: Decisions
    calibration: Calibration
    parameters: Parameters

    @property
    def bare(self) -> "Shared":
        """Without the pilot block and the sample, which a worker does not need."""
        nothing: Any = None
        facts = dataclasses.replace(self.plan.facts, y=nothing, observed=nothing, no_data=None)
        return self._replace(plan=dataclasses.replace(self.plan, facts=facts, sample=None))


class Tile(NamedTuple):
    """`fields` are arrays over the part that is kept, or the file that holds them."""

    fields: dict[str, np.ndarray] | Path
    # For each channel: the light that was recorded, that which the solver kept, and the factor by
    # which the tile's image was raised.
    recorded: np.ndarray
    restored: np.ndarray
    brightening: np.ndarray
    findings: list[Finding]
    float_type: str

    def field(self, name: str) -> np.ndarray:
        if isinstance(self.fields, Path):
            return read_archive(self.fields, only=(name,))[1][name]
        return self.fields[name]


def restore_tile(shared: Shared, place: Place, number: int, parts: list[Any]) -> Tile:
    """Its `image` still has any level that is removed from the result."""
    source, options = shared.source, shared.source.options
    given, zeros = source.observe_any(*parts), np.zeros(parts[0].shape)
    fields = {"residual": zeros, "is_restored": zeros > 0}
    fields |= {"std": zeros} if options.uncertainty else {}
    fields |= {"outliers": zeros} if options.noise == "impulsive" else {}
    facts = None if given is None else inspect(source, given, like=shared.plan.facts)
    if given is None or facts is None or facts.observed.is_constant:
        data = zeros + np.nan if given is None else given.shown
        level = shared.calibration.offset if given is None else float(np.median(given.values))
        fields |= {"data": data, "image": np.where(gaps := np.isnan(data), level, data)}
        findings, nothing = (
            [finding("empty_tile", level)] * bool(gaps[place.core].any()),
            np.zeros(()),
        )
        return _tile(fields, place, nothing, nothing, nothing + 1, findings)

    plan, observed = shared.plan.for_part(facts), facts.observed
    key = jax.random.fold_in(jax.random.key(options.seed), number)
    out = restored(key, plan, facts.y, observed, shared.calibration, shared.parameters)
    findings = judge(plan, out, is_tile=True).findings
    is_restored = zeros == 0 if facts.no_data is None else ~facts.no_data
    if (left := facts.y[place.core][~is_restored[place.core]]).size:
        findings.append(finding("no_data_value", left.size, left[0]))
    fields = {name: getattr(out, name) for name in fields if name != "is_restored"}
    image = out.image + options.removed_level * is_restored
    fields |= {"data": facts.shown, "image": image, "is_restored": is_restored}

    (core,), factor = observed.windows([place.core]), np.asarray(out.details.brightening)
    recorded, kept = (
        light(core, each, plan.dark) for each in (core.y, core.y - out.residual[place.core])
    )
    return _tile(fields, place, recorded, kept / factor, factor, findings)


def _tile(fields: dict[str, np.ndarray], place: Place, *rest: Any) -> Tile:
    kept = {name: field[place.core] for name, field in fields.items()}
    kind = float_type(kept["data"].astype(float))
    kept = {name: own if own.dtype == bool else own.astype(kind) for name, own in kept.items()}
    return Tile._make([kept, *rest, kind.name])
