"""Text files as editors and spreadsheets save them."""

import codecs
import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in UTF-8, UTF-16 or Windows-1252, with any line ends and byte-order mark."""
    raw = Path(path).read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r\n?", "\n", text)
    raise ValueError("it is not text in UTF-8 or UTF-16")


def _commas_are_decimal(lines: list[str]) -> bool:
    """True where something else separates the columns: semicolons, or blanks beside no comma."""
    body = "\n".join(lines)
    if ";" in body:
        return True
    if "." in body or '"' in body:
        return False
    if re.search(r"\d[ \t]+[-+\d]", body):
        return True
    if all(line.count(",") <= 1 for line in lines) and re.search(r"(?m)^0,\d\d|,0\d", body):
        return True  # one column, such as 0,25; nobody writes a whole number as 05
    if all(line.count(",") == 1 for line in lines) and all(x.startswith("0,") for x in lines):
        raise ValueError(
            "its commas could be decimal marks or separators; write decimals with a point"
        )
    return False


def read_table(path: Path) -> Float[np.ndarray, "rows columns"]:
    """Rows of numbers, separated by blanks, commas or semicolons. `#` starts a comment."""
    stripped = (line.partition("#")[0].strip() for line in read_text(path).split("\n"))
    numbered = [(n, line) for n, line in enumerate(stripped, 1) if line.strip(",; \t")]
    numbered = [(n, line) for n, line in numbered if not line.startswith("sep=")]
    if not numbered:
        raise ValueError("it has no numbers in it")
    decimal_commas = _commas_are_decimal([line for _, line in numbered])
    quoted = any('"' in line for _, line in numbered)
    rows: list[list[float]] = []
    for number, line in numbered:
        if quoted:
            line = re.sub(r'"[^"]*"', lambda cell: cell[0].replace(",", "."), line)
        elif decimal_commas:
            line = line.replace(",", ".")
        cells = re.split(r"\s*[,;]\s*|\s+", line.replace('"', "").rstrip(",; \t"))
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            raise ValueError(
                f"line {number} ({line[:30]!r}) is not a row of numbers; remove headers and fill "
                "empty cells, or start the line with #"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(rows[-1])} numbers but the first row has {len(rows[0])}"
            )
    return np.array(rows)
