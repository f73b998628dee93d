"""Handing the tiles to Dask, and joining what comes back."""

import dataclasses
import functools
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._core.arrays import total
from jaxsapg._core.lazy import dask_array
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.limits import check_size, how_many_fit, physical_memory
from jaxsapg.restoration._attempt import lost_flux
from jaxsapg.restoration._priors import PRIORS
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._settings import Settings
from jaxsapg.restoration._source import Source
from jaxsapg.restoration._tiles._layout import Layout, Place, lay_out
from jaxsapg.restoration._tiles._survey import surveyed
from jaxsapg.restoration._tiles._tile import Plan, Tile, restore_tile
from jaxsapg.runs import SamplingWarning

# Of a result that is kept in memory: its tiles and their joined copy.
_BYTES_PER_VALUE = 32


def obstacle_to_tiles(settings: Settings) -> str | None:
    if settings.prior not in PRIORS:
        return (
            f"the prior {settings.prior!r} adapts to each tile and would leave seams; choose one "
            f"of {', '.join(PRIORS)}"
        )
    if settings.boundary == "periodic":
        return "tiles do not wrap around; choose the boundary 'unknown'"
    if importlib.util.find_spec("dask") is None:
        return "tiles need Dask: pip install 'jaxsapg[tiles]'"
    return None


def tiled(source: Source, tile: Any, checkpoint: str | os.PathLike[str] | None) -> Restoration:
    settings = source.settings
    if obstacle := obstacle_to_tiles(settings):
        raise ValueError(f"this job is to be restored in tiles, but {obstacle}")
    if checkpoint is None and (needed := source.y.size * _BYTES_PER_VALUE) > physical_memory():
        raise MemoryError(
            f"even in tiles, the result would take about {needed / 1e9:,.1f} GB of memory; pass "
            "checkpoint=FOLDER to keep it on disk"
        )
    layout = lay_out(source, tile, settings.memory_cost)
    check_size(layout.grid, settings.memory_cost)
    folder = None if checkpoint is None else Path(checkpoint).absolute()
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    result, pilot = surveyed(source)
    plan = Plan.after(pilot, source, folder)
    tiles = _all_tiles(source, plan, layout)

    def said(texts: Callable[[Tile], list[str]]) -> list[str]:
        return _about_tiles([texts(each) for each in tiles], layout.places)

    # The pilot's verdict on the PSF, the noise and θ holds for all tiles.
    misfits = said(lambda each: list(filter(None, [each.misfit])))
    return dataclasses.replace(
        result,
        **_joined(tiles, plan, layout),
        converged=result.converged and not any(each.failures for each in tiles),
        misfit=result.misfit or next(iter(misfits), None),
        warnings=(*result.warnings, *said(lambda each: each.failures + each.concerns)),
        settings=result.settings
        | {"uncertainty": bool(settings.uncertainty), "tiles": list(layout.counts)},
    )


def _all_tiles(source: Source, plan: Plan, layout: Layout) -> list[Tile]:
    import dask
    from dask.callbacks import Callback

    # As one object it is sent to each worker once, and Dask does not look inside.
    shared = dask.delayed(functools.partial(restore_tile, plan), traverse=False)
    tasks = [
        dask.delayed(functools.partial(_call, place, number))(shared, source.cut(place.window))
        for number, place in enumerate(layout.places)
    ]
    with (
        progress_bar(source.settings.progress, "restoring tiles", len(tasks)) as bar,
        # Threads cannot each silence it safely. A tile records its doubts in any case.
        warnings.catch_warnings(action="ignore", category=SamplingWarning),
    ):
        if (client := _client()) is not None:
            futures = client.compute(tasks)
            for future in sys.modules["distributed"].as_completed(futures):
                future.result()  # a failure ends the run at once
                bar.update()
            return client.gather(futures)
        keys = {task.key for task in tasks}
        most = min(how_many_fit(layout.grid, source.settings.memory_cost), os.cpu_count() or 1)
        with (
            Callback(posttask=lambda key, *_: bar.update(key in keys)),
            dask.config.set(num_workers=dask.config.get("num_workers", None) or most),
        ):
            return list(dask.compute(*tasks))


def _call(place: Place, number: int, restore: Callable[..., Tile], parts: list[Any]) -> Tile:
    return restore(place, number, parts)


def _client() -> Any:
    """The `dask.distributed` client in use, if there is one."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _about_tiles(texts: list[list[str]], places: list[Place]) -> list[str]:
    """One line for each kind of text, whatever its figures."""
    kinds: dict[str, list[tuple[Place, str]]] = {}
    for place, own in zip(places, texts, strict=True):
        for text in own:
            kinds.setdefault("".join(filter(str.isalpha, text)), []).append((place, text))
    return [
        f"In {len(found)} of {len(places)} tiles, such as that from index "
        f"{tuple(part.start for part in found[0][0].kept)}: {found[0][1]}"
        for found in kinds.values()
    ]


def _joined(tiles: list[Tile], plan: Plan, layout: Layout) -> dict[str, Any]:
    """The result's arrays. Each tile was brightened by its own factor, and now all get one."""
    import dask

    da, settings, factor = dask_array(), plan.source.settings, np.ones(())
    if plan.noise.detector is not None and plan.noise.detector.counts_photons:
        factor = lost_flux(*(total(getattr(t, n) for t in tiles) for n in ("recorded", "restored")))

    def whole(name: str) -> Any:
        blocks = np.empty(math.prod(layout.counts), object)
        for number, (each, place) in enumerate(zip(tiles, layout.places, strict=True)):
            ratio = factor / each.brightening
            task = functools.partial(_field, each, name, ratio, plan.dark, settings.removed_level)
            blocks[number] = da.from_delayed(dask.delayed(task)(), place.shape, np.float32)
        joined = da.block(blocks.reshape(layout.counts).tolist())
        return joined.compute(scheduler="threads") if plan.folder is None else joined

    names = ["image", "data", "residual", *["std"] * bool(settings.uncertainty)]
    return {name: whole(name) for name in names + ["outliers"] * (settings.noise == "impulsive")}


def _field(tile: Tile, name: str, ratio: np.ndarray, dark: Any, removed: float) -> np.ndarray:
    values = tile.field(name)
    if name == "image":
        brightened = dark + ratio * (values - dark) - removed
        values = np.where(tile.field("is_restored"), brightened, values)
    elif name == "residual":  # it stays 0 where there are no data, or they are clipped
        lit = tile.field("data") - values - dark
        values = np.where(values == 0, 0, values - (ratio - 1) * lit)
    return values.astype(np.float32, copy=False)
