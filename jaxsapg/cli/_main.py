"""Running the command, and turning mistakes into one line each."""

import argparse
import functools
import itertools
import logging
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import jax

from jaxsapg._storage.paths import split_name
from jaxsapg.cli._arguments import parser
from jaxsapg.cli._inputs import Job, demo_job, file_job
from jaxsapg.cli._outputs import check_folder, write_results
from jaxsapg.restoration import RestorationWarning, restore

_MISTAKES = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)


def main(arguments: list[str] | None = None) -> int:
    """Run the command with these arguments (default: the shell's) and return its exit status."""
    options = parser().parse_args(arguments)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it logs what it then raises
    if not options.no_cache:
        _keep_compiled_code()
    try:
        plan = _plan(options)
    except _MISTAKES as error:
        _say(_describe(error))
        return 2
    status = 0
    for name, folder, make_job in plan:
        try:
            _run(make_job(), folder, options)
        except _MISTAKES as error:
            message = _describe(error)
            _say(message if len(plan) == 1 or name in message else f"{name}: {message}")
            status = 2
        except KeyboardInterrupt:
            return 130
    return status


def _keep_compiled_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsapg"
            cache.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # the cache only saves time
        if os.access(cache, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _plan(options: argparse.Namespace) -> list[tuple[str, Path, Callable[[], Job]]]:
    """Each input's name, its folder for results, and how to read it."""
    if options.command == "demo":
        names = (Path("jaxsapg-demo" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
        folder = options.out or next(name for name in names if options.force or not name.exists())
        check_folder(folder, [], force=options.force)
        return [("demo", folder, demo_job)]
    files = [split_name(name)[0] for name in options.images]
    extras = [split_name(name)[0] for name in (options.psf, options.mask, options.sigma) if name]
    folders = [options.out] if len(files) == 1 else [options.out / n for n in _distinct(files)]
    for folder in folders:
        check_folder(folder, files + extras, force=options.force)
    return [
        (name, folder, functools.partial(file_job, name, options))
        for name, folder in zip(options.images, folders, strict=True)
    ]


def _distinct(files: list[Path]) -> list[str]:
    """A subfolder for each file: its stem, or if stems repeat, numbered in the order given."""
    stems = [file.stem.lstrip(".") or "image" for file in files]
    if max(Counter(stem.casefold() for stem in stems).values()) == 1:
        return stems
    return [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]


def _run(job: Job, folder: Path, options: argparse.Namespace) -> None:
    with warnings.catch_warnings(action="ignore", category=RestorationWarning):
        result = restore(
            job.values,
            uncertainty=options.uncertainty,
            uncertainty_steps=options.uncertainty_steps,
            seed=options.seed,
            progress=sys.stderr.isatty(),
            **job.arguments,
        )
    write_results(folder, job, result)
    for note in result.warnings:
        _say(f"warning: {job.name}: {note}")
    found = {"theta": result.theta, "sigma": result.sigma, **result.parameters}
    values = " ".join(f"{name}={value:.4g}" for name, value in found.items())
    parts = [values, str(result.noise), result.blend, f"see {folder / 'report.html'}"]
    if options.command == "restore" and options.prior is None:
        parts.insert(-1, "--prior auto is slower and usually better")
    line = f"{job.name}: {'; '.join(filter(None, parts))}"
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "replace").decode(encoding))


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _say(message: str) -> None:
    print("jaxsapg:", *message.split(), file=sys.stderr)
