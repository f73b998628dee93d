"""Small charts as inline SVG."""

from typing import NamedTuple

import numpy as np

LINE_COLOUR = "#1f5fa8"


class Series(NamedTuple):
    across: np.ndarray
    values: np.ndarray
    colour: str = LINE_COLOUR
    is_dots: bool = False


def chart(series: list[Series], low: float | None = None, high: float | None = None) -> str:
    """From (60, 10) to (490, 170), with the ends of both axes labelled. Default: from 0 up."""
    across, values = (np.concatenate(parts) for parts in zip(*(s[:2] for s in series), strict=True))
    first, last = across.min(), across.max()
    low, high = min(values.min(), 0) if low is None else low, values.max() if high is None else high

    def drawn(each: Series) -> str:
        x = 60 + 430 * _share(each.across, first, last)
        y = 170 - 160 * _share(each.values, low, high)
        points = [(f"{a:.1f}", f"{b:.1f}") for a, b in zip(x, y, strict=True) if np.isfinite(b)]
        if each.is_dots:
            return "".join(
                f'<circle cx="{a}" cy="{b}" r="3" fill="{each.colour}"/>' for a, b in points
            )
        line = " ".join(map(",".join, points))
        return f'<polyline points="{line}" fill="none" stroke="{each.colour}" stroke-width="1.5"/>'

    return (
        '<svg viewBox="0 0 500 195" role="img"><path d="M60 10V170H490" fill="none" stroke="#999"/>'
        f'{"".join(map(drawn, series))}<g text-anchor="end"><text x="55" y="16">{high:.4g}</text>'
        f'<text x="55" y="172">{low:.4g}</text><text x="490" y="187">{_label(last)}</text></g>'
        f'<text x="60" y="187">{_label(first)}</text></svg>'
    )


def _share(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1) if high > low else 0.5 + 0 * values


def _label(value: np.number) -> str:
    return str(value) if isinstance(value, np.integer) else f"{value:.4g}"
