"""Tables in text: a matrix, or signals beside their axis."""

import csv
import io
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import warn
from jaxsapg.io._image import Image, stated_scales
from jaxsapg.io._tables import Table, parse_table
from jaxsapg.io._text import read_text

_SHORTEST_SIGNAL, _MOST_SIGNALS = 5, 16
_UNEVEN = 1.5


def read(path: Path, _: str | None) -> Image:
    check_size((path.stat().st_size // 16,))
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
        return Image(values, "YX", None, ~np.isnan(values), header=header)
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
        scales = stated_scales(X=(np.median(steps), unit and unit[1]))
    return Image(
        values,
        "XC"[: values.ndim],
        opaque=~np.isnan(values),
        scales=scales,
        positions=None if axis is None else table.values[:, axis],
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
    values = table.values.copy()
    values[:, image.header.get("signals", slice(None))] = image.values.reshape(len(values), -1)
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    if table.names:
        writer.writerow(map(_inert, [*table.names, *(name for name, _ in table.texts)]))
    for index, row in enumerate(values):
        numbers = ("" if np.isnan(value) else f"{value:.12g}" for value in row)
        writer.writerow([*numbers, *(_inert(cells[index]) for _, cells in table.texts)])
    file.write(text.getvalue().encode("utf-8", "replace"))


def _inert(text: str) -> str:
    """A spreadsheet would run text that begins like a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text
