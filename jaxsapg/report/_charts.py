"""Placing curves in a small chart."""

from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.pictures import Series


class Chart(NamedTuple):
    """Series whose values are shares of the two axes, and the labels at the ends of those."""

    series: list[Series]
    first: str
    last: str
    low: str
    high: str


def chart(series: list[Series], low: float | None = None, high: float | None = None) -> Chart:
    """Default: from 0 up."""
    across, values = (np.concatenate(parts) for parts in zip(*(s[:2] for s in series), strict=True))
    first, last = across.min(), across.max()
    low, high = min(values.min(), 0) if low is None else low, values.max() if high is None else high

    def placed(each: Series) -> Series:
        x, y = _share(each.across, first, last), _share(each.values, low, high)
        return each._replace(across=x[np.isfinite(y)], values=y[np.isfinite(y)])

    return Chart(list(map(placed, series)), *_labels(first, last), *_labels(low, high))


def _share(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1) if high > low else 0.5 + 0 * values


def _labels(low: Any, high: Any) -> list[str]:
    """With enough digits to tell the two apart."""
    digits = 4 + int(np.log10(max(abs(low), abs(high)) / (high - low))) if high > low else 4
    digits = max(digits, 4)
    return [str(v) if isinstance(v, np.integer) else f"{v:.{digits}g}" for v in (low, high)]
