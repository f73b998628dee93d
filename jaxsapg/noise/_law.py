"""The photon transfer curve of one channel: its noise variance as a line in its brightness."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsapg.noise._fine_detail import Detail, Level

# Bright pixels are few but have most of the photon noise, so they get narrower bins.
_QUANTILES = (0, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, 1)
# In a bin; they give its variance to 12 %.
_FEWEST_VALUES = 150
# Of a bin's variance, beside its statistical error, so that no bin decides alone.
_MODEL_ERROR = 0.05
# Of the image's variance; far below what float32 resolves.
_NO_NOISE = 1e-24
# A line must fit this much better than a constant, and rise this many times over the image.
_LEAST_GAIN_IN_FIT, _LEAST_RISE = 8.0, 1.3


class Law(NamedTuple):
    """variance = gain·brightness + intercept."""

    gain: float
    intercept: float
    # No variance below that of the darkest patches was measured, so none is predicted.
    least: float

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        return np.maximum(self.gain * brightness + self.intercept, self.least)

    def scaled(self, factor: float) -> "Law":
        return Law(*(factor * part for part in self))

    def raised(self, variance: float) -> "Law":
        return Law(self.gain, self.intercept + variance, self.least + variance)


def levels_by_brightness(detail: Detail) -> list[Level]:
    """The noise variance in each bin of brightness."""
    order = np.argsort(detail.brightness, kind="stable")
    fewest = max(_FEWEST_VALUES / detail.freedom, 12)
    edges = [0]
    for edge in np.round(np.multiply(_QUANTILES, len(order))).astype(int):
        if edge - edges[-1] >= fewest and len(order) - edge >= fewest:
            edges.append(edge)
    return [detail.level(order[a:b]) for a, b in itertools.pairwise([*edges, len(order)])]


def fit_law(
    detail: Detail, levels: list[Level], *, photons: bool | None, offset: float | None
) -> Law:
    """The variance as a constant or as a rising line, which is not negative at `offset`.

    With `photons=None` it is a line only if that fits the levels clearly better.
    """
    white = detail.level().variance
    constant = Law(0.0, white, white)
    brightness, variance, *_ = np.array(levels).T
    if photons is False or variance.min() < _NO_NOISE or (len(levels) < 3 and not photons):
        return constant
    darkest = float(detail.brightness.min())
    if len(levels) < 3:
        zeros = np.array([min(darkest, 0) if offset is None else offset])
    else:
        top = darkest if offset is None else min(darkest, offset)
        zeros = top - np.ptp(brightness) * np.r_[0, np.geomspace(1e-4, 10, 80)]
    shapes = np.maximum(brightness - zeros[:, None], 1e-12)
    costs, gains = _best_multiples(levels, shapes)
    best = costs.argmin()
    (constant_cost,), _ = _best_multiples(levels, np.ones((1, len(levels))))
    is_needed = (
        costs[best] < min(constant_cost - _LEAST_GAIN_IN_FIT, constant_cost / 2)
        and shapes[best].max() > _LEAST_RISE * shapes[best].min()
    )
    if not (photons or is_needed):
        return constant
    return Law(gains[best], -gains[best] * zeros[best], gains[best] * shapes[best].min() / 2)


def _best_multiples(levels: list[Level], shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `shapes`, the cost and the factor of the multiple that fits the levels best.

    Texture only ever adds variance. So a level may lie above the fit cheaply, the more so the more
    texture it shows, and far less so below.
    """
    _, variance, error, texture = np.array(levels).T
    ratios = np.log(variance / shapes)
    tried = np.median(ratios, 1)[:, None] + np.linspace(-math.log(8), math.log(2), 140)
    gaps = ratios[:, None] - tried[..., None]
    spread = error**2 + _MODEL_ERROR**2 + (np.where(gaps > 0, 0.3, 0.1) * np.log1p(texture)) ** 2
    costs = np.sum(np.where(gaps > 0, 2, 4) * np.log1p(gaps**2 / (3 * spread)), -1)
    rows, best = np.arange(len(shapes)), costs.argmin(1)
    return costs[rows, best], np.exp(tried[rows, best])
