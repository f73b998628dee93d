"""What a study reads from and writes to."""

import concurrent.futures
import contextlib
import dataclasses
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import skimage
from matplotlib.figure import Figure
from PIL import Image

from experiments.config import UserError

_BUNDLED = "skimage:"
Row = dict[str, Any]
Rows = list[Row]


def as_json(value: object) -> str:
    return json.dumps(value, indent=1, default=lambda array: np.asarray(array).tolist())


@dataclasses.dataclass(frozen=True)
class Bench:
    out: Path
    data: Path | None
    # Where a long study keeps its chains and its finished cases until it ends.
    unfinished: Path | None = None

    def checkpoint(self, name: str, suffix: str = ".npz") -> Path | None:
        if self.unfinished is None:
            return None
        self.unfinished.mkdir(exist_ok=True)
        return self.unfinished / f"{name.replace(':', '-')}{suffix}"

    def each(self, work: Callable[..., Iterable[Row]], cases: Iterable, workers: int) -> Rows:
        """The rows of `work(index, *case)` for all cases, in order, on that many threads.

        A case that an interrupted run has finished is read back, and not run again.
        """

        def rows_of(index: int, case: tuple) -> Rows:
            kept = self.checkpoint(f"case-{index}", ".json")
            if kept and kept.exists():
                return json.loads(kept.read_text("utf-8"))
            text = as_json([self.log(row) for row in work(index, *case)])
            if kept:
                kept.with_suffix(".part").write_text(text, "utf-8")
                kept.with_suffix(".part").replace(kept)
            return json.loads(text)

        with concurrent.futures.ThreadPoolExecutor(workers) as pool:
            groups = pool.map(lambda numbered: rows_of(*numbered), enumerate(cases))
            return [row for rows in groups for row in rows]

    def file(self, name: str) -> Path:
        """A file of the published data."""
        if self.data is None or not (self.data / name).is_file():
            raise UserError(
                f"this study needs {name} in the folder given with --data (experiments/README.md "
                "says where it is published); --quick runs without it"
            )
        return self.data / name

    def image(self, name: str, size: int | None = None) -> np.ndarray:
        """A grey image in 0–255: `skimage:NAME` or a file of the data.

        `NAME@2` takes the means of blocks of 2×2 pixels, and then `size` crops the centre.
        """
        if reduced := re.fullmatch(r"(.+)@([1-9]\d*)", name):
            pixels = skimage.transform.downscale_local_mean(self.image(reduced[1]), int(reduced[2]))
        else:
            pixels = np.asarray(self._picture(name).convert("L"), float)
        return pixels if size is None else centre(pixels, (size, size))

    def _picture(self, name: str) -> Image.Image:
        if name.startswith(_BUNDLED):
            pixels = getattr(skimage.data, name.removeprefix(_BUNDLED))()
            return Image.fromarray(pixels[0] if isinstance(pixels, tuple) else pixels)  # of a pair
        return Image.open(self.file(name if "." in name else f"images/{name}.png"))

    def log(self, row: Row) -> Row:
        """Show a row of results as it arrives, and hand it back."""
        cells = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print(*(cell for cell in cells if len(cell) < 60), file=sys.stderr, flush=True)
        return row

    @contextlib.contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1) -> Iterator[np.ndarray]:
        """A flat array of axes, saved as NAME.png on leaving the block."""
        figure = Figure(figsize=(3.6 * columns + 0.8, 3.1 * rows + 0.3), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        figure.savefig(self.out / f"{name}.png", dpi=110)


def centre(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    top, left = (max(have - want, 0) // 2 for have, want in zip(image.shape, shape, strict=True))
    return image[top : top + shape[0], left : left + shape[1]]


def show(
    axes: Any, image: Any, title: str, *, limits: Any = (None, None), bar: bool = False
) -> None:
    drawn = axes.imshow(image, cmap="viridis" if bar else "gray", vmin=limits[0], vmax=limits[1])
    axes.set(title=title, xticks=[], yticks=[])
    if bar:
        axes.figure.colorbar(drawn, ax=axes, shrink=0.8)


def draw_error_curve(
    axes: Any,
    error_at: Callable[[float], float],
    rows: Rows,
    points: int,
    label: str = "MSE (dB)",
) -> None:
    """The error against θ, with a line at the θ that each row's method chose."""
    chosen = [row["theta"] for row in rows]
    thetas = np.geomspace(min(chosen) / 4, max(chosen) * 4, points)
    axes.semilogx(thetas, [error_at(theta) for theta in thetas], "k")
    for index, row in enumerate(rows):
        axes.axvline(row["theta"], color=f"C{index}", linewidth=1, label=row["method"])
    axes.set(xlabel="θ", ylabel=label)
    axes.xaxis.set_minor_formatter("")
    axes.legend(fontsize="x-small")
