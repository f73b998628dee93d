"""Keeping finished tiles in a folder, beside the figures of the plan that made them.

The plan's file is named after the inputs, and a resumed run takes its figures from there. A tile's
file is named after those figures and its own data, so tiles of two plans are never joined.
"""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsapg._storage.archive import read_archive, write_archive
from jaxsapg._storage.atomic import write_atomically
from jaxsapg.noise import Detector, Variation
from jaxsapg.restoration._calibrate import Calibration
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import Corrections, Curve, Source
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._tiles._layout import Place
from jaxsapg.restoration._tiles._tile import Shared, Tile, restore_tile

# Of the names and the plan's file. Raise it when the same figures would give another tile.
_VERSION = 2
# The options on which a tile depends. Adding one would keep earlier checkpoints from resuming.
_DECISIVE = (
    *("psf_name", "prior", "noise", "sigma", "theta", "gain", "offset", "background"),
    *("nonnegative", "refine", "uncertainty", "uncertainty_steps", "patches_above", "seed"),
)
_SUMS = Tile._fields[1:4]
# In units of σ. It is half of what tiles differ from the whole image by in any case.
_AGREEMENT = 0.05


class Checkpoint(NamedTuple):
    folder: Path
    # Stands for the figures of the plan.
    name: str
    # Stands for the inputs in the names of version 1, if those tiles agree with the plan.
    earlier_name: str | None = None

    def tile(self, shared: Shared, place: Place, number: int, parts: list[Any]) -> Tile:
        """From the folder if it is there, and otherwise restored and put there."""
        if (
            self.earlier_name
            and (path := self._earlier(self.earlier_name, place, number, parts)).exists()
        ):
            return _read(path)
        path = self.folder / f"{number}-v{_VERSION}-{_digest(*_own(self.name, place, parts))}.npz"
        if not path.exists():
            tile = restore_tile(shared, place, number, parts)
            assert isinstance(tile.fields, dict)
            header = {
                "kind": "tile",
                "float_type": tile.float_type,
                "findings": [dataclasses.asdict(each) for each in tile.findings],
            }
            write_archive(path, header, tile.fields | {name: getattr(tile, name) for name in _SUMS})
        return _read(path)

    def with_earlier_tiles(
        self, name: str, shared: Shared, source: Source, places: list[Place]
    ) -> "Checkpoint":
        """Tiles of version 1 do not record θ. The most varied is restored again, to compare."""
        import dask

        found = []
        for number, place in enumerate(places):
            if any(self.folder.glob(f"{number}-{'?' * 24}.npz")):
                (parts,) = dask.compute(source.cut(place.window))
                if (path := self._earlier(name, place, number, parts)).exists():
                    found.append((_read(path).field("residual").std(), number, path))
        if not found:
            return self
        _, number, path = max(found)
        (parts,) = dask.compute(source.cut(places[number].window))
        gaps = restore_tile(shared, places[number], number, parts).field("image") - _read(
            path
        ).field("image")
        agrees = np.sqrt(np.mean(gaps.astype(float) ** 2)) < _AGREEMENT * shared.calibration.sigma
        return self._replace(earlier_name=name if agrees else None)

    def _earlier(self, name: str, place: Place, number: int, parts: list[Any]) -> Path:
        return self.folder / f"{number}-{_first_digest(*_own(name, place, parts))}.npz"


def resumed(
    folder: Path, shared: Shared, source: Source, places: list[Place]
) -> tuple[Checkpoint, Shared]:
    """With the figures that the folder holds for these inputs; if it has none, these are stored."""
    sample, _ = shared.plan.sample_of(shared.plan.facts.observed)
    options = {name: getattr(source.options, name) for name in _DECISIVE}
    description, (psf, family) = (
        [options, sample.spacing, sample.space],
        jax.tree.flatten(source.psf),
    )
    arrays = sample.y, *psf, sample.mask, sample.noise_map
    curve = [source.options.gamma] * (source.options.gamma != "auto")
    name = _digest([description, str(family), source.y.shape, *curve], *arrays)
    if not (path := folder / f"plan-v{_VERSION}-{name}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(
            {"format_version": _VERSION, **_figures(shared)}, default=lambda a: a.tolist()
        )
        write_atomically({path: lambda file: file.write(text.encode())})
    try:
        figures = json.loads(stored := path.read_text("utf-8"))
        shared = _with_figures(shared, figures)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); delete it to have the plan made again"
        ) from error
    checkpoint = Checkpoint(folder, _digest([name, stored]))
    earlier_name = _first_digest(description, sample.y, *psf)
    return checkpoint.with_earlier_tiles(earlier_name, shared, source, places), shared


def _figures(shared: Shared) -> dict[str, Any]:
    """All that was measured or estimated."""
    plan, calibration = shared.plan, shared.calibration
    fits = {"blur": plan.blur, "outliers": calibration.fit, "method": shared.parameters}
    return {
        "detector": _plain(plan.facts.noise.detector),
        "corrections": (corrections := plan.facts.corrections)._replace(
            recorded=_plain(corrections.recorded)
        ),
        "floor": plan.floor,
        "kernel": plan.blur and plan.facts.observed.psf,
        "calibration": calibration[:4],
        **{name: fit and fit[:2] for name, fit in fits.items()},
    }


def _plain(detector: Detector) -> Any:
    return {
        name: value for name, value in dataclasses.asdict(detector).items() if name != "readings"
    }


def _with_figures(shared: Shared, figures: dict[str, Any]) -> Shared:
    def array(value: Any) -> Any:
        return np.array(value) if isinstance(value, list) else value

    def fit(name: str, now: Parameters | None) -> Any:
        return now and now._replace(theta=figures[name][0], learned=figures[name][1])

    plan, facts = shared.plan, shared.plan.facts

    def detector(now: Detector, stored: dict[str, Any]) -> Detector:
        fields = {name: array(value) for name, value in stored.items()}
        if lines := fields.pop("variation", None):
            fields["variation"] = Variation(**{n: array(v) for n, v in lines.items()})
        return dataclasses.replace(
            dataclasses.replace(now, variation=None, anisotropy=None), **fields
        )

    recorded, stripes, spikes, curve = figures.get(
        "corrections", [figures["detector"], (), False, None]
    )
    corrections = Corrections(
        detector(facts.corrections.recorded, recorded),
        tuple(stripes),
        spikes,
        curve and Curve(*curve),
    )
    psf = array(figures["kernel"]) if plan.blur else facts.observed.psf
    facts = dataclasses.replace(
        facts,
        corrections=corrections,
        noise=facts.noise._replace(detector=detector(facts.noise.detector, figures["detector"])),
        observed=dataclasses.replace(facts.observed, psf=psf),
    )
    return Shared(
        dataclasses.replace(shared.source, psf=psf),
        dataclasses.replace(
            plan, facts=facts, floor=array(figures["floor"]), blur=fit("blur", plan.blur)
        ),
        Calibration._make([*figures["calibration"], fit("outliers", shared.calibration.fit)]),
        fit("method", shared.parameters),
    )


def _read(path: Path) -> Tile:
    header, sums = read_archive(path, only=_SUMS)
    findings = [Finding(**each) for each in header.get("findings", ())]
    texts = {
        "earlier_misfit": filter(None, [header.get("misfit")]),
        "earlier_failure": header.get("failures", ()),
        "earlier_warning": header.get("concerns", ()),
    }
    findings += [finding(code, text) for code, own in texts.items() for text in own]
    kind = header.get("float_type", "float32")
    return Tile(path, sums["recorded"], sums["restored"], sums["brightening"], findings, kind)


def _own(name: str, place: Place, parts: list[Any]) -> tuple:
    """What a tile's name is made from."""
    limits = [(part.start, part.stop) for part in (*place.window, *place.core)]
    return [name, limits], *parts, np.ma.getmask(parts[0])


def _digest(description: Any, *arrays: Any) -> str:
    return _first_digest([description, list(map(np.shape, arrays))], *arrays, kind=np.float64)


def _first_digest(description: Any, *arrays: Any, kind: type = np.float32) -> str:
    """That of version 1, which saw neither shapes nor all digits."""
    digest = hashlib.sha256(json.dumps(description, default=np.generic.item).encode())
    for array in arrays:
        with np.errstate(over="ignore"):
            digest.update(b"-" if array is None else np.ascontiguousarray(array, kind).data)
    return digest.hexdigest()[:24]
