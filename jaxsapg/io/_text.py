"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from jaxsapg._storage.paths import PathLike

_UNDECODED = re.compile("[\udc80-\udcff]")
_FENCED = re.compile(r"\A\s*```\w*(\n.*\n)```\s*\Z", re.DOTALL)


def read_text(path: PathLike) -> str:
    """A text file in UTF-8 or UTF-16, with any line ends and byte-order mark.

    Bytes that are not UTF-8 are taken for Windows-1252. In a file of another code page, that spoils
    only the letters beyond ASCII. A Markdown fence around the whole text is dropped.
    """
    raw = Path(path).read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        text = _UNDECODED.sub(_as_windows, raw.decode("utf-8-sig", "surrogateescape"))
    if "\0" in text:
        raise ValueError("it is not text in UTF-8 or UTF-16")
    return _FENCED.sub(r"\1", re.sub(r"\r\n?", "\n", text))


def _as_windows(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
