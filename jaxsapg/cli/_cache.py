"""Keeping compiled code between runs."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxsapg._storage.programs import programs_in

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


@contextlib.contextmanager
def compile_cache(*, is_wanted: bool) -> Iterator[None]:
    """JAX's persistent cache and our traced programs, with the settings put back afterwards."""
    folder = (
        (jax.config.values["jax_compilation_cache_dir"] or _own_folder()) if is_wanted else None
    )
    wanted = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in wanted}
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend(message: Any, *rest: Any, **named: Any) -> None:
            if not (fault := _FAULT.match(str(message))):
                show(message, *rest, **named)
            elif folder and fault[1] == "reading":
                # JAX compiles anew, but would never replace the damaged entry, nor name it.
                for entry in Path(folder).glob(f"{glob.escape(fault[2])}-*-cache"):
                    with contextlib.suppress(OSError):
                        entry.unlink()

        warnings.filterwarnings("always", _FAULT.pattern)
        warnings.showwarning = mend
        _configure(wanted)
        try:
            with programs_in(Path(folder)) if folder else contextlib.nullcontext():
                yield
        finally:
            _configure(before)


def _own_folder() -> str | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsapg"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None  # the cache only saves time
    return str(folder) if os.access(folder, os.W_OK) else None


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
