"""What decoding libraries log or warn of while one thread reads a file."""

import contextlib
import logging
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_LIBRARIES = (
    *("tifffile", "PIL", "imagecodecs", "pydicom", "nibabel", "mrcfile", "nd2", "liffile"),
    *("pylibCZIrw", "h5py", "zarr", "rawpy", "astropy", "scipy.io"),
)
# These say nothing against the pixels or their places.
_HARMLESS = re.compile(
    "|".join(
        (
            # Of our code and not of the file; and a size that we check ourselves.
            "^(Deprecation|PendingDeprecation|Future|Resource|DecompressionBomb)Warning",
            # Spellings that the library has mended, or has no trouble with.
            "^(FITSFixed|Verify)Warning|non-ASCII characters|keyword is invalid|word boundary",
            "coercing invalid ASCII|Invalid value for VR|maximum length of \\d+ allowed for VR",
            "^RuntimeWarning: (Map ID string|Unrecognised machine stamp)|qfac",
            # Settings for a viewer, and files that only lie beside the arrays.
            "failed to read (display settings|comments)|not recognized as a component of a Zarr",
            # We read that tag ourselves.
            "GDAL_NODATA",
        )
    )
)


class _Listener(logging.Handler):
    """Logging and warnings belong to the process, so all threads that read share one."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.heard: dict[int, list[str]] = {}
        self.changing, self.undo = threading.Lock(), contextlib.ExitStack()

    def emit(self, record: logging.LogRecord) -> None:
        self.heard.get(threading.get_ident(), []).append(record.getMessage())

    def start(self) -> None:
        for logger in map(logging.getLogger, set(_LIBRARIES) - {"astropy"}):  # it has its own class
            logger.addHandler(self)
            self.undo.callback(logger.removeHandler, self)
        self.undo.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("always", module=f"({'|'.join(_LIBRARIES)}|jaxsapg.io._formats)")
        show = warnings.showwarning

        def divert(message: Any, category: type, *rest: Any, **named: Any) -> None:
            if (texts := self.heard.get(threading.get_ident())) is None:
                show(message, category, *rest, **named)
            else:
                texts.append(f"{category.__name__}: {message}")

        warnings.showwarning = divert


_LISTENER = _Listener()


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """A list that afterwards holds each one's text once, apart from the harmless."""
    texts: list[str] = []
    with _LISTENER.changing:
        if not _LISTENER.heard:
            _LISTENER.start()
        _LISTENER.heard[threading.get_ident()] = texts
    try:
        yield texts
    finally:
        with _LISTENER.changing:
            del _LISTENER.heard[threading.get_ident()]
            if not _LISTENER.heard:
                _LISTENER.undo.close()
        kept = (text for text in texts if not _HARMLESS.search(text))
        texts[:] = dict.fromkeys(re.sub(r"^(\w*Warning: |<[^>]*> )", "", text) for text in kept)
