"""Handing the tiles to Dask, and joining what comes back."""

import dataclasses
import functools
import importlib.util
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsapg._core.arrays import total
from jaxsapg._core.lazy import dask_array
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.limits import check_room, check_size, how_many_fit, physical_memory
from jaxsapg._storage.paths import PathLike
from jaxsapg.restoration._calibrate import light_ratio
from jaxsapg.restoration._findings import MISFITS, Finding
from jaxsapg.restoration._finish import finish
from jaxsapg.restoration._inspect import Source
from jaxsapg.restoration._methods import METHODS, Penalised
from jaxsapg.restoration._options import Options
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._tiles._checkpoint import resumed
from jaxsapg.restoration._tiles._layout import Layout, Place, lay_out
from jaxsapg.restoration._tiles._survey import surveyed
from jaxsapg.restoration._tiles._tile import Shared, Tile, restore_tile

# Of a result that is kept in memory: its tiles and their joined copy.
_BYTES_PER_VALUE = 32


def obstacle_to_tiles(options: Options) -> str | None:
    if not isinstance(options.method, Penalised):
        names = (name for name, method in METHODS.items() if isinstance(method, Penalised))
        return (
            f"the prior {options.prior!r} adapts to each tile and would leave seams; choose one "
            f"of {', '.join(names)}"
        )
    if options.time_axis is not None:
        return (
            "a time-lapse takes none; restore some of its frames at a time, or leave out time_axis"
        )
    if options.boundary == "periodic":
        return "tiles do not wrap around; choose the boundary 'unknown'"
    if importlib.util.find_spec("dask") is None:
        return "tiles need Dask: pip install 'jaxsapg[tiles]'"
    return None


def tiled(source: Source, tile: Any, checkpoint: PathLike | None) -> Restoration:
    """For a job with no `obstacle_to_tiles`."""
    options = source.options
    if checkpoint is None and (needed := source.y.size * _BYTES_PER_VALUE) > physical_memory():
        raise MemoryError(
            f"even in tiles, the result would take about {needed / 1e9:,.1f} GB of memory; pass "
            "checkpoint=FOLDER to keep it on disk"
        )
    if checkpoint is not None:
        fields = 3 + bool(options.uncertainty) + (options.noise == "impulsive")
        check_room(Path(checkpoint), source.y.size * (4 * fields + 1))
    layout = lay_out(source, tile, options.memory)
    check_size(layout.grid, options.memory)
    plan, out, findings = surveyed(source)
    # The pilot block needed no error bars.
    plan = dataclasses.replace(plan, facts=dataclasses.replace(plan.facts, options=options))
    bare = dataclasses.replace(source.bare, psf=plan.facts.observed.psf)
    shared, work = Shared(bare, plan, out.details.calibration, out.details.parameters), restore_tile
    if checkpoint is not None:
        kept, shared = resumed(Path(checkpoint).absolute(), shared, source, layout.places)
        work = kept.tile
    tiles = _all_tiles(source, functools.partial(work, shared.bare), layout)

    _, plan, calibration, parameters = shared
    arrays = _joined(tiles, shared, layout, is_lazy=checkpoint is not None)
    data = arrays.pop("data")
    details = out.details._replace(calibration=calibration, parameters=parameters)
    out = out._replace(theta=parameters.theta, sigma=calibration.sigma, details=details, **arrays)
    # The pilot's verdict on the PSF, the noise and θ holds for all tiles.
    return finish(
        plan, out, findings + _summarised(tiles, layout.places, findings), data, layout.counts
    )


def _all_tiles(source: Source, work: Callable[..., Tile], layout: Layout) -> list[Tile]:
    import dask.system
    from dask.callbacks import Callback

    # As one object it is sent to each worker once, and Dask does not look inside.
    shared = dask.delayed(work, traverse=False)
    tasks = [
        dask.delayed(functools.partial(_call, place, number))(shared, source.cut(place.window))
        for number, place in enumerate(layout.places)
    ]
    with progress_bar(source.options.progress, "restoring tiles", len(tasks)) as bar:
        if (client := _client()) is not None:
            futures = client.compute(tasks)
            for future in sys.modules["distributed"].as_completed(futures):
                future.result()  # a failure ends the run at once
                bar.update()
            return client.gather(futures)
        keys = {task.key for task in tasks}
        most = min(how_many_fit(layout.grid, source.options.memory), dask.system.CPU_COUNT)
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


def _summarised(tiles: list[Tile], places: list[Place], known: list[Finding]) -> list[Finding]:
    """One finding for each kind, whatever its figures. A misfit that is `known` explains theirs."""
    kinds: dict[str, list[tuple[Place, Finding]]] = {}
    for place, tile in zip(places, tiles, strict=True):
        for each in tile.findings:
            kinds.setdefault("".join(filter(str.isalpha, each.message)), []).append((place, each))
    found = []
    for (place, first), *others in kinds.values():
        corner = tuple(part.start for part in place.kept)
        where = f"In {1 + len(others)} of {len(places)} tiles, such as that from index {corner}"
        found.append(dataclasses.replace(first, message=f"{where}: {first.message}"))
    has_misfit = any(each.code in MISFITS for each in known)
    return [each for each in found if not (has_misfit and each.code in MISFITS)]


def _joined(tiles: list[Tile], shared: Shared, layout: Layout, *, is_lazy: bool) -> dict[str, Any]:
    """The result's arrays. Each tile was brightened by its own factor, and now all get one."""
    import dask

    da, options, factor = dask_array(), shared.source.options, np.ones(())
    if shared.plan.facts.noise.detector.counts_photons:
        factor = light_ratio(
            *(total(getattr(t, n) for t in tiles) for n in ("recorded", "restored"))
        )

    def whole(name: str) -> Any:
        kind = np.result_type(*{each.float_type for each in tiles})
        blocks = np.empty(math.prod(layout.counts), object)
        for number, (each, place) in enumerate(zip(tiles, layout.places, strict=True)):
            ratio = factor / each.brightening
            task = functools.partial(
                _field, each, name, kind, ratio, shared.plan.dark, options.removed_level
            )
            blocks[number] = da.from_delayed(dask.delayed(task)(), place.shape, kind)
        joined = da.block(blocks.reshape(layout.counts).tolist())
        return joined if is_lazy else joined.compute(scheduler="threads")

    names = ["image", "data", "residual", *["std"] * bool(options.uncertainty)]
    return {name: whole(name) for name in names + ["outliers"] * (options.noise == "impulsive")}


def _field(
    tile: Tile, name: str, kind: Any, ratio: np.ndarray, dark: Any, removed: float
) -> np.ndarray:
    values = tile.field(name)
    if name == "image":
        brightened = dark + ratio * (values - dark) - removed
        values = np.where(tile.field("is_restored"), brightened, values)
    elif name == "residual":  # it stays 0 where there are no data, or they are clipped
        lit = tile.field("data") - values - dark
        values = np.where(values == 0, 0, values - (ratio - 1) * lit)
    return values.astype(kind, copy=False)
