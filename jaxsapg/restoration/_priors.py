"""The priors of `restore`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsapg._core.unknown import Parameter
from jaxsapg.operators import HaarFrame
from jaxsapg.priors import (
    L1,
    GroupL1,
    HessianNorm,
    Prior,
    TotalGeneralisedVariation,
    TotalVariation,
)
from jaxsapg.restoration._grid import Grid

_LEVELS = 3


class PriorChoice(NamedTuple):
    build: Callable[[Grid, Parameter], Prior]
    # The Huber knee under which θ is estimated.
    knee: float
    # The width of frame that keeps the prior from joining opposite borders.
    margin: int
    # Memory relative to total variation.
    cost: float
    # Of the differences that it penalises, if they are of one order.
    order: int | None = None


def _variation(kind: type[TotalVariation]) -> Callable[[Grid, Parameter], Prior]:
    def build(grid: Grid, theta: Parameter) -> Prior:
        image = grid.observed
        return kind(theta, channel_axis=image.channel_axis, axes=image.space, spacing=image.spacing)

    return build


def _wavelet(grid: Grid, theta: Parameter) -> Prior:
    """The mean over all shifts of the ℓ1 norm of orthonormal Haar details."""
    image = grid.observed
    frame = HaarFrame(grid.shape, _LEVELS, axes=image.space)
    levels = frame.level_labels
    weights = np.where(levels < _LEVELS, 2.0 ** (-levels * len(image.space) / 2), 0)
    if image.channel_axis is None:
        return L1(theta, frame, weights=weights)
    return GroupL1(theta, frame, axis=image.channel_axis + 1, weights=weights)


PRIORS = {
    "tv": PriorChoice(_variation(TotalVariation), 1.0, 0, 1.0, 1),
    "wavelet": PriorChoice(_wavelet, 0.3, 2**_LEVELS, 3.0),
    "tgv": PriorChoice(_variation(TotalGeneralisedVariation), 0.5, 0, 2.5),
    "smooth": PriorChoice(_variation(HessianNorm), 1.0, 0, 1.5, 2),
}
# The priors that are no weighted penalty, with their memory. They build on total variation.
ADAPTIVE = {"learned": 2.0, "points": 4.0, "auto": 4.0}
