"""Tables in text: a matrix, or signals beside their axis."""

import itertools
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import as_floats, warn
from jaxsapg.io._image import Image
from jaxsapg.io._tables import Table, parse_table
from jaxsapg.io._text import read_text
from jaxsapg.io._units import Scale, symbol_of

_SHORTEST_SIGNAL, _MOST_SIGNALS = 5, 16
_UNEVEN = 1.5
# In bytes: a float in full, with its separator.
_LONGEST_CELL = 25


def read(path: Path, _: str | None) -> Image:
    check_size((path.stat().st_size // _LONGEST_CELL,))
    table = parse_table(read_text(path))
    if len(table.values) == 2 and table.values.shape[1] >= 2 * _SHORTEST_SIGNAL:
        on_end = Table(table.values.T, [], [])
        table = table if _axis(on_end) is None else on_end
    values, (rows, columns) = table.values, table.values.shape
    axis, header = _axis(table), {"table": table}
    if columns == 1 and rows >= _SHORTEST_SIGNAL and _is_even(_steps(values[:, 0])):
        warn("The only column rises evenly, as an axis does. The values may be missing.")
    is_tall = bool(table.names) and columns <= min(_MOST_SIGNALS, rows / 4)
    if axis is None and not is_tall:
        return Image(values, "YX", None, ~np.isnan(values), has_named_axes=False, header=header)
    signals = [column for column in range(columns) if column != axis]
    scales, values = {}, values[:, signals if signals[1:] else signals[0]]
    if axis is not None:
        steps = np.abs(_steps(table.values[:, axis]))
        if steps.max() > _UNEVEN * steps.min():
            warn(
                f"The steps of the axis vary from {steps.min():.3g} to {steps.max():.3g}, but the "
                "signal is treated as evenly spaced. Fill in any missing rows with empty values."
            )
        unit = re.search(r"[(\[（]([^)\]）]+)", table.names[axis] if table.names else "")
        scales = {"X": Scale(float(np.median(steps)), symbol_of(unit and unit[1]))}
    return Image(
        values,
        "XC"[: values.ndim],
        opaque=~np.isnan(values),
        scales=scales,
        positions=None if axis is None else table.values[:, axis],
        position_name=table.names[axis] if table.names and axis is not None else "",
        channels=tuple(table.names[column] for column in signals) if table.names else (),
        header=header | {"signals": signals},
    )


def _steps(positions: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(positions))
    return np.diff(positions[rows]) / np.diff(rows)


def _is_even(steps: np.ndarray) -> bool:
    return bool(steps.size and steps.min() > 0.99 * steps.max() > 0)


def _axis(table: Table) -> int | None:
    """The column that only rises or only falls, and most evenly, in a table that is no matrix."""
    rows, columns = table.values.shape
    if rows < _SHORTEST_SIGNAL or columns < 2 or (columns > 2 and not table.names):
        return None
    unevenness = {}
    for column in range(columns) if columns <= _MOST_SIGNALS else (0,):
        steps = _steps(table.values[:, column])
        if len(steps) >= rows / 2 and (np.all(steps > 0) or np.all(steps < 0)):
            unevenness[column] = round(steps.std() / abs(steps.mean()), 3)
    best = min(unevenness, key=unevenness.__getitem__, default=None)
    # In a matrix with named columns, one may rise by chance.
    is_chance = best is not None and columns > max(2, rows / 4) and unevenness[best] > 0.01
    return None if is_chance else best


def write(file: BinaryIO, image: Image) -> None:
    """With commas and decimal points, and the input's other columns as they were."""
    table: Table = image.header["table"]
    columns: list[Any] = [table.digits.get(c, own) for c, own in enumerate(table.values.T)]
    signals = as_floats(image).reshape(len(table.values), -1).T
    for number, values in zip(
        image.header.get("signals", range(len(columns))), signals, strict=True
    ):
        columns[number] = values
    cells = [map(_figure, own) for own in columns] + [map(_text, own) for _, own in table.texts]
    names = [map(_text, [*table.names, *(name for name, _ in table.texts)])] if table.names else []
    for row in itertools.chain(names, zip(*cells, strict=True)):
        # A line with nothing on it would be skipped.
        file.write(f"{','.join(row) or 'NaN'}\n".encode("utf-8", "replace"))


def _figure(value: Any) -> str:
    """With the fewest digits that give the same number back."""
    return str(value).removesuffix(".0") if value == value else ""


def _text(text: str) -> str:
    # A spreadsheet would run text that begins like a formula.
    text = "'" + text if text.startswith(("=", "+", "-", "@")) else text
    # In quotes, no reader takes these for a separator or a comment.
    return '"' + text.replace('"', '""') + '"' if re.search('[",;|#%\t\n]', text) else text
