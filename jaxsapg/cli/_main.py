"""Running the command, and turning mistakes into one line each."""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import shutil
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from jaxsapg._core.lazy import dask_array
from jaxsapg._core.notices import held_warnings
from jaxsapg._core.progress import progress_bar
from jaxsapg._storage.interrupts import INTERRUPTED
from jaxsapg._storage.paths import split_name
from jaxsapg.cli._arguments import command_for, parser
from jaxsapg.cli._cache import compile_cache
from jaxsapg.cli._folder import FOUND_PSF, SPIKES, check_folder, claimed, drafts_in
from jaxsapg.cli._inputs import Job, Part, demo_job, file_job
from jaxsapg.cli._outputs import all_warnings, write_results
from jaxsapg.cli._psfs import kind_of
from jaxsapg.restoration import Restoration, RestorationWarning, restore

_MISTAKES = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)
# Each input's name, its folder for results, and how to read it.
_Plan = list[tuple[str, Path, Callable[[], Job]]]
# Within that folder, until the results are written.
_TILES = ".jaxsapg-tiles"


def main(arguments: list[str] | None = None) -> int:
    """Run the command with these arguments (default: the shell's) and return its exit status."""
    options = parser().parse_args(arguments)
    with compile_cache(is_wanted=not options.no_cache):
        return _carry_out(options)


def _carry_out(options: argparse.Namespace) -> int:
    try:
        plan = _plan(options)
        with _cluster(options.scheduler):
            return _run_all(plan, options)
    except _MISTAKES as error:
        _say(_describe(error))
        return 2


def _cluster(address: str | None) -> contextlib.AbstractContextManager[object]:
    if address is None:
        return contextlib.nullcontext()
    dask_array("--scheduler")
    from dask.distributed import Client

    try:
        return Client(address)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}; check --scheduler") from None


def _run_all(plan: _Plan, options: argparse.Namespace) -> int:
    status = 0
    for name, folder, make_job in plan:
        try:
            with claimed(folder, force=options.force):
                job = dataclasses.replace(make_job(), command=command_for(name, folder, options))
                _run(job, folder, options)
        except _MISTAKES as error:
            message = _describe(error)
            _say(message if len(plan) == 1 or name in message else f"{name}: {message}")
            status = 2
        except KeyboardInterrupt:
            return INTERRUPTED
    return status


def _plan(options: argparse.Namespace) -> _Plan:
    if options.command == "demo":
        names = (Path("jaxsapg-demo" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
        folder = options.out or next(name for name in names if options.force or not name.exists())
        check_folder(folder, [], force=options.force)
        return [("demo", folder, demo_job)]
    files = [split_name(name)[0] for name in options.images]
    extras = [split_name(name)[0] for name in (*options.psf, options.mask, options.sigma) if name]
    folders = [options.out] if len(files) == 1 else [options.out / n for n in _distinct(files)]
    kinds = set(map(kind_of, options.psf))
    further = (FOUND_PSF,) * (options.refine_psf or "blind" in kinds) + SPIKES * ("decay" in kinds)
    for folder in folders:
        check_folder(folder, files + extras, force=options.force, further=further)
    return [
        (name, folder, functools.partial(file_job, name, options))
        for name, folder in zip(options.images, folders, strict=True)
    ]


def _distinct(files: list[Path]) -> list[str]:
    """A subfolder for each file: its stem, or if stems repeat, numbered in the order given."""
    stems = [Path(file.name.removesuffix(".gz")).stem.lstrip(".") or "image" for file in files]
    if max(Counter(stem.casefold() for stem in stems).values()) == 1:
        return stems
    return [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]


def _run(job: Job, folder: Path, options: argparse.Namespace) -> None:
    results, is_single = [], len(job.parts) == 1
    with progress_bar(sys.stderr.isatty() and not is_single, "restoring", len(job.parts)) as bar:
        for number, part in enumerate(job.parts):
            shown = sys.stderr.isatty() and (is_single or bool(part.arguments.get("tile")))
            results.append(_restored(job, part, options, folder / _TILES / str(number), shown))
            bar.update()
    with drafts_in(folder, force=options.force) as drafts:
        job = write_results(drafts, job, results)
    _discard_tiles(folder)
    for kind, texts in (("note", job.notes), ("warning", all_warnings(job, results))):
        for text in texts:
            _say(f"{kind}: {job.name}: {text}")
    endings = [f"see {folder / 'report.html'}"]
    is_small = len(job.layout.space) < 3 and not {"tiles", "time_axis"} & set(results[0].settings)
    is_usual = options.command == "restore" and options.prior is None and results[0].nonzero is None
    if is_usual and is_small:
        endings.insert(0, "--prior auto is slower and usually better")
    for part, result in zip(job.parts, results, strict=True):
        found = {"theta": result.theta, "sigma": result.sigma, **result.parameters}
        values = " ".join(f"{name}={value:.4g}" for name, value in found.items())
        facts = [values, str(result.noise), result.blend, *endings * (part is job.parts[-1])]
        line = f"{job.name}{part.label and ', '}{part.label}: {'; '.join(filter(None, facts))}"
        encoding = sys.stdout.encoding or "utf-8"
        print(_printable(line).encode(encoding, "replace").decode(encoding))


def _discard_tiles(folder: Path) -> None:
    shutil.rmtree(folder / _TILES, ignore_errors=True)


def _restored(
    job: Job, part: Part, options: argparse.Namespace, tiles: Path, progress: bool
) -> Restoration:
    try:
        with held_warnings(RestorationWarning):
            return restore(
                job.layout.image.values[part.place] if part.values is None else part.values,
                uncertainty=options.uncertainty,
                uncertainty_steps=options.uncertainty_steps,
                seed=options.seed,
                progress=progress,
                checkpoint=tiles,
                **part.arguments,
            )
    except ValueError as error:
        raise ValueError(f"{part.label}{part.label and ': '}{error}") from error


def _printable(text: str) -> str:
    """Names from a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _say(message: str) -> None:
    print("jaxsapg:", *_printable(message).split(), file=sys.stderr)
