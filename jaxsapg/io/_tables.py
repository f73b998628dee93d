"""Tables of numbers in text, as people and spreadsheets spell them."""

import array
import contextlib
import csv
import dataclasses
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._storage.limits import check_size

_MISSING = re.compile(r"|-+|\?|#?n/?a|[-+]?nan|null|none|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
# A spreadsheet's errors begin with the sign that starts a comment.
_COMMENT = re.compile(r'"[^"]*"|(#(?!N/A|[A-Z/0]+[!?]).*|^\s*%.*)')
_BLANK_IN_NUMBER = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
# So many of the last rows show how the table is laid out.
_SAMPLED = 100
_INDEX_NAMES = ("", "unnamed: 0")
_DIGIT, _TEXT = re.compile(r"\d"), np.dtypes.StringDType()


class Table(NamedTuple):
    """Its columns of numbers, with NaN where a cell has none, and its columns of text."""

    values: Float[np.ndarray, "rows columns"]
    # Empty if there is no header.
    names: list[str]
    texts: list[tuple[str, np.ndarray]]
    # By column, the digits of whole numbers that are too long for a float.
    digits: dict[int, np.ndarray] = {}  # noqa: RUF012


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class _Rows:
    """All cells in one array, since Python's lists and strings would take ten times the memory."""

    cells: np.ndarray
    # For each row: the number of its line, where its cells begin, and how many it has.
    index: np.ndarray

    @staticmethod
    def of(lines: list[str], separator: str | None) -> "_Rows":
        index = array.array("q")

        def cells() -> Iterator[str]:
            start = 0
            for number, line in enumerate(lines, 1):
                if line and any(own := _cells(line, separator)):
                    index.extend((number, start, len(own)))
                    start += len(own)
                    yield from own

        every = cells()
        blocks = iter(lambda: list(itertools.islice(every, 2**14)), [])
        joined = np.concatenate([np.array(block, _TEXT) for block in blocks])
        return _Rows(joined, np.frombuffer(index, np.int64).reshape(-1, 3))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, number: int) -> _Row:
        line, start, count = self.index[number].tolist()
        return _Row(line, self.cells[start : start + count].tolist())

    def __iter__(self) -> Iterator[_Row]:
        return map(self.__getitem__, range(len(self)))

    def between(self, first: int, stop: int) -> "_Rows":
        return _Rows(self.cells, self.index[first:stop])

    def column(self, number: int) -> np.ndarray:
        """Empty where a row is too short for it."""
        _, starts, counts = self.index.T
        cells = self.cells[starts + np.minimum(number, counts - 1)]
        cells[counts <= number] = ""
        return cells


def parse_table(text: str) -> Table:
    """Skips titles, comments, empty rows and columns, and an index. Refuses what is ambiguous."""
    rows, separator, comments = _rows(text)
    above, body, columns, width = _body(rows)
    if not above and (before := [n for n in comments if n < body[0].line]):
        # NumPy writes its header as a comment.
        named = _Row(before[-1], _cells(comments[before[-1]], separator))
        above = [named] if separator and len(named.cells) == width else []
    names = _names(above, width, columns)
    values = _numbers(body, columns, separator)
    others = ((names[c], body.column(c)) for c in range(len(names)) if c not in columns)
    texts = [(name, cells) for name, cells in others if np.all(cells != "")]
    kept = [names[c] for c in columns] if names else []
    if _has_index(values, kept):
        values, kept, columns = values[:, 1:], kept[1:], columns[1:]
    long = np.flatnonzero(np.any(np.abs(values) > 2**53, 0)).tolist()
    digits = {
        c: cells for c in long if np.strings.isdecimal(cells := body.column(columns[c])).all()
    }
    return Table(values, [] if _counts_up(kept) else kept, texts, digits)


def _rows(text: str) -> tuple[_Rows, str | None, dict[int, str]]:
    """The rows, their separator, and by their numbers the lines that are only a comment."""
    check_size((text.count("\n"),))
    lines, comments = text.split("\n"), dict[int, str]()
    for number, whole in enumerate(lines):
        line = whole
        if "#" in whole or "%" in whole:
            line = _COMMENT.sub(lambda found: "" if found[1] else found[0], whole)
        if whole.strip() and not line.strip():
            comments[number + 1] = whole.strip()[1:]
        lines[number] = line if line.strip() and not line.lstrip('"').startswith("sep=") else ""
    if not (numeric := list(filter(_DIGIT.search, lines))):
        raise ValueError("it has no numbers in it")
    separator = _separator(numeric)
    check_size((len(numeric), len(_cells(numeric[len(numeric) // 2], separator))))
    return _Rows.of(lines, separator), separator, comments


def _separator(numeric: list[str]) -> str | None:
    """None for blanks. The later lines decide, since titles come first."""
    bare = [
        re.sub(r'"[^"]*"', "0.0", line).strip(" ")
        for line in numeric[len(numeric) // 2 :][-_SAMPLED:]
    ]
    for mark in ";\t|":
        if sum(mark in line for line in bare) > len(bare) / 2:
            # Tabs that align columns, or stand beside blanks, are blanks themselves.
            is_blank = mark == "\t" and len({line.count(mark) for line in bare}) > 1
            return None if is_blank else mark
    if sum("," in line for line in bare) <= len(bare) / 2:
        return None
    body = "\n".join(numeric)
    if re.search(r"\d +[-+\d]", "\n".join(bare)) and all(", " not in line for line in bare):
        return "," if re.search("[A-DF-Za-df-z:]", "".join(bare)) else None
    if "." in "".join(bare) or any(line.count(",") > 1 for line in bare):
        return ","
    # One column such as 0,25, or two of whole numbers. Nobody writes a whole number as 05.
    if re.search(r"(?m)^-?0,\d\d\d|,0\d", body):
        return None
    if all(re.match(r"-?0,\d", line) for line in bare):
        if re.search(r",\d\d", body):
            return None
        raise ValueError(
            "its commas could be decimal marks or separators; write decimals with a point"
        )
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _plain(cell: str) -> str:
    """In ASCII digits and signs, with no blanks between thousands."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return _BLANK_IN_NUMBER.sub("", cell) if " " in cell or "'" in cell else cell


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def _body(rows: _Rows) -> tuple[list[_Row], _Rows, list[int], int]:
    """The two rows above the data, the data, their columns with numbers, and their width."""
    backward = map(rows.__getitem__, reversed(range(len(rows))))
    with_numbers = (row for row in backward if any(map(_is_number, row.cells)))
    if not (numeric := list(itertools.islice(with_numbers, 2 * _SAMPLED))[::-1]):
        raise ValueError(f"it has no rows of numbers; line {rows[-1].line} is not one")
    later = numeric[len(numeric) // 2 :]
    width = max(len(row.cells) for row in later)

    def padded(row: _Row) -> list[str]:
        return row.cells + [""] * (width - len(row.cells))

    def holds_numbers(cells: tuple[str, ...]) -> bool:
        return any(map(_is_number, cells)) and sum(map(_is_value, cells)) >= len(cells) / 2

    sampled = zip(*map(padded, later), strict=True)
    columns = [c for c, cells in enumerate(sampled) if holds_numbers(cells)]

    def is_data(row: _Row) -> bool:
        cells = [padded(row)[c] for c in columns]
        words = [cell for cell in cells if not _is_value(cell)]
        # A header has no numbers, and an export's details one beside a word. Others are slips.
        least = 1 if not words or any(re.search(r"\d", word) for word in words) else 2
        return sum(map(_is_number, cells)) >= least

    last = next((index for index in reversed(range(len(rows))) if is_data(rows[index])), None)
    if last is None:
        raise ValueError(f"it has no rows of numbers; line {later[-1].line} is not one")
    # Details such as "exposure,0.5" may stand anywhere above a header.
    header = next((i for i in range(last // 2 + 1) if _is_header(padded(rows[i]), columns)), -1)
    first = next(index for index in range(header + 1, last + 1) if is_data(rows[index]))
    if last > first + 1 and _is_numbered_header(rows[first], rows.between(first + 1, len(rows))):
        first += 1
    body = rows.between(first, last + 1)
    counts = body.index[:, 2]
    for row in (body[int(n)] for n in np.flatnonzero((counts <= columns[-1]) | (counts > width))):
        if len(row.cells) <= columns[-1] or any(row.cells[width:]):
            odd, usual = (body[-1], body[0]) if len(body) == 2 else (row, later[-1])
            raise ValueError(
                f"line {odd.line} has {len(odd.cells)} cells, but line {usual.line} has "
                f"{len(usual.cells)}; make all rows equally long"
            )
    return list(rows.between(max(first - 2, 0), first)), body, columns, width


def _is_value(cell: str) -> bool:
    return _is_number(cell) or bool(_MISSING.fullmatch(cell))


def _is_header(cells: list[str], columns: list[int]) -> bool:
    return len(columns) > 1 and not any(_is_value(cells[c]) for c in columns)


def _counts_up(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _is_numbered_header(row: _Row, below: _Rows) -> bool:
    """pandas names unnamed columns 0, 1, 2, …, and leaves the cell above its index empty."""
    if row.cells[0] == "":
        return _counts_up(row.cells[1:])
    fractions = (re.search("[.,]", cell) for each in below for cell in each.cells)
    return _counts_up(row.cells) and len(row.cells) > (1 if any(fractions) else 3)


def _names(above: list[_Row], width: int, columns: list[int]) -> list[str]:
    """From the row just above the data; or from two, if the second holds units."""
    header = [row.cells + [""] * width for row in above[-2:] if len(row.cells) > columns[-1]]
    if not header or len(above[-1].cells) <= columns[-1]:
        return []
    if len(header) == 2 and _is_header(header[0], columns) and _are_units(header[1]):
        units = (unit.strip("()[]") for unit in header[1])
        pairs = zip(header[0][:width], units, strict=False)
        return [f"{name} ({unit})" if unit else name for name, unit in pairs]
    # A title fills one cell, and the cell above an index is empty.
    return header[-1][:width] if all(header[-1][c] for c in columns[len(columns) > 1 :]) else []


def _are_units(cells: list[str]) -> bool:
    return all(len(cell) <= 8 for cell in cells) and not all(len(c) > 3 for c in cells if c)


def _numbers(body: _Rows, columns: list[int], separator: str | None) -> np.ndarray:
    lines = body.index[:, 0]
    decimal = _decimal_mark(body, columns, separator)
    thousands = "," if decimal == "." else "."

    def number(cell: str, line: int) -> float:
        if _MISSING.fullmatch(cell):
            return math.nan
        whole = cell.partition(decimal)[0]
        is_grouped = thousands not in cell or _GROUPED[thousands].fullmatch(whole)
        if not _NUMBER.fullmatch(cell) or not is_grouped or cell.count(decimal) > 1:
            raise ValueError(
                f"line {line} has {cell[:30]!r}, which is not a number like the others; "
                "correct it, or start the line with #"
            )
        return float(cell.replace(thousands, "").replace(decimal, "."))

    values = np.empty((len(columns), len(body)))
    for own, cells in zip(values, map(body.column, columns), strict=True):
        with contextlib.suppress(ValueError):  # most are plain, and this is many times faster
            if decimal == "." and not _have(cells, "_").any():
                own[:] = cells.astype(float)
                continue
        own[:] = np.fromiter(map(number, map(_plain, cells), lines), float, len(body))
    return values.T


def _have(cells: np.ndarray, letter: str) -> np.ndarray:
    return np.strings.find(cells, letter) >= 0


def _decimal_mark(body: _Rows, columns: list[int], separator: str | None) -> str:
    """The point or the comma, from the first number that can be read in only one way."""

    def plain(column: int) -> Iterable[str]:
        return map(_plain, body.column(column))

    marked = (cell for column in columns for cell in plain(column) if "." in cell or "," in cell)
    marks = set()
    for cell in filter(_is_number, marked):
        last = (own := re.findall("[.,]", cell))[-1]
        marks.update(own)
        if not _GROUPED[last].fullmatch(cell):
            return last
        if cell.count(last) > 1:
            return "," if last == "." else "."
    mark = "," if "," in marks else "."
    for column in columns if marks else ():
        # Three decimals would be written in every cell, and no separator is needed below 1,000.
        is_mixed = any(re.fullmatch(r"-?\d{2,3}", cell) for cell in plain(column))
        is_doubtful = is_mixed and (mark, separator) != (".", ",")
        for cell, line in zip(plain(column), body.index[:, 0], strict=True):
            if mark in cell and (is_doubtful or mark == separator):
                raise ValueError(
                    f"in {cell!r} on line {line}, the {mark!r} could mark decimals or separate "
                    "thousands; save the table with no thousands separator and decimal points"
                )
    return mark


def _has_index(values: np.ndarray, names: list[str]) -> bool:
    first, rest = values[:, 0], values[:, 1:]
    if names:
        is_rising = np.all(np.diff(first) > 0) and np.all(first % 1 == 0)
        return bool(rest.size and is_rising and names[0].lower() in _INDEX_NAMES)
    counts = first[0] in (0, 1) and np.all(np.diff(first) == 1)
    return bool(counts and len(first) > 3 and rest.shape[1] > 1 and np.any(rest % 1 > 0))
