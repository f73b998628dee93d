"""Turning arrays of any shape and units into pictures, for reports and plots."""

from typing import NamedTuple

import numpy as np

from jaxsapg.restoration import Restoration


class Panel(NamedTuple):
    title: str
    values: np.ndarray
    low: float
    high: float


def plane(field: np.ndarray, channel_axis: int | None) -> np.ndarray:
    """What to show: a volume's middle slice; three channels as colour, others as their mean."""
    values = field[..., None] if channel_axis is None else np.moveaxis(field, channel_axis, -1)
    if values.ndim == 4:
        values = values[len(values) // 2]
    return values if values.ndim == 3 and values.shape[-1] == 3 else values.mean(-1)


def shades(values: np.ndarray, low: float, high: float, depth: type = np.uint8) -> np.ndarray:
    """Whole numbers from black at `low` to white at `high`; NaN is black."""
    share = np.nan_to_num((values - low) / ((high - low) or 1))
    return np.rint(np.clip(share, 0, 1) * np.iinfo(depth).max).astype(depth)


def png(pixels: np.ndarray) -> bytes:
    import imagecodecs

    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=1))


def panels(result: Restoration) -> list[Panel]:
    """The data, the restoration, the residual and any further maps, each with its range."""

    def panel(title: str, field: np.ndarray, low: float, high: float) -> Panel:
        return Panel(title, plane(field, result.settings["channel_axis"]), float(low), float(high))

    def percentiles(field: np.ndarray) -> np.ndarray:
        return np.percentile(field.ravel()[:: field.size // 100_003 + 1], [0.1, 99.9])

    limits = percentiles(result.image)
    shown = [
        panel("Data", result.data, *limits),
        panel("Restored", result.image, *limits),
        panel("Residual", result.residual, -3 * result.sigma, 3 * result.sigma),
    ]
    if result.std is not None:
        shown.append(panel("Standard deviation", result.std, *percentiles(result.std)))
    if result.outliers is not None:
        shown.append(panel("Outlier probability", result.outliers, 0, 1))
    return shown
