"""How the level of the noise varies with the colour, the brightness and the place."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape, total
from jaxsapg._core.host import xp
from jaxsapg._core.printing import call_text

_KNOTS, _PLACES = 7, 3
# The prior's standard deviations of the log variance. A tone curve changes it about threefold with
# a channel's own value; the mixing of colours and the correction of a lens's shading do less.
_OWN, _OTHER, _PLACE = 1.0, 0.3, 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Variation:
    """How the noise level varies across a picture.

    A factor on the variance of the noise. Its logarithm is a sum of broken lines.

    Attributes:
        knots: For each channel, the values at which the lines bend, in the units of the image.
            Beyond them the factor stays as it is.
        by_value: What the value of each channel adds for each channel, at those knots.
        by_place: What the place adds for each channel, at the ends and the middle of each axis;
            or None.
        shape: That of the spatial axes of the image that was measured. Others have no places.
    """

    knots: Float[np.ndarray, "channels knots"]
    by_value: Float[np.ndarray, "affected channels knots"]
    by_place: Float[np.ndarray, "*places affected"] | None
    shape: Shape

    def factor(self, signal: Float[Any, "*space channels"]) -> Any:
        """At each value of a noise-free image with its channels last."""
        values = xp.moveaxis(signal, -1, 0)
        logs = xp.stack(
            [total(map(xp.interp, values, self.knots, lines)) for lines in self.by_value], -1
        )
        if self.by_place is not None and logs.shape[:-1] == tuple(self.shape):
            places = self.by_place
            for axis, n in enumerate(self.shape):
                weights = _hats(np.linspace(0, 1, n), np.linspace(0, 1, _PLACES))
                places = np.moveaxis(np.tensordot(weights, places, (1, axis)), 0, axis)
            logs = logs + places
        return xp.exp(logs)

    def __repr__(self) -> str:
        return call_text(self)


class Features:
    """Of patches, scaled so that the weights of a `Variation` are standard normal."""

    def __init__(self, means: Float[np.ndarray, "patches channels"], places: np.ndarray):
        """`places` has a row for each axis, from 0 to 1."""
        # They crowd where the patches do, and towards black, where tone curves and clipping act.
        even = np.quantile(means, np.linspace(0.005, 0.995, _KNOTS), 0).T
        graded = (
            even[:, :1] + (np.ptp(even, 1)[:, None] + 1e-6) * np.linspace(0, 1, _KNOTS)[None] ** 2
        )
        self.knots = (even + graded) / 2
        self._by_value = np.concatenate(list(map(_hats, means.T, self.knots)), 1)
        hats = [_hats(each, np.linspace(0, 1, _PLACES)) for each in places]
        self._by_place = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), hats
        )

    def of(self, channel: int) -> Float[np.ndarray, "patches features"]:
        columns = np.c_[self._by_value, self._by_place] * self._spreads(channel)[None]
        return columns - columns.mean(0, keepdims=True)

    def variation(self, weights: list[np.ndarray], shape: Shape) -> Variation:
        """From those of each channel's features. Its factor has a mean of 1 over the patches."""
        logs = np.array([each * self._spreads(c) for c, each in enumerate(weights)])
        by_value, by_place = np.split(logs, [self.knots.size], 1)
        by_place -= np.mean(self._by_place @ by_place.T, 0)[:, None]
        factors = np.exp(self._by_value @ by_value.T + self._by_place @ by_place.T)
        by_value -= np.log(factors.mean(0))[:, None] / len(self.knots)
        return Variation(
            self.knots,
            by_value.reshape(-1, *self.knots.shape),
            by_place.T.reshape(*[_PLACES] * len(shape), -1),
            shape,
        )

    def _spreads(self, channel: int) -> np.ndarray:
        by_value = np.where(np.arange(len(self.knots)) == channel, _OWN, _OTHER).repeat(_KNOTS)
        return np.r_[by_value, [_PLACE] * self._by_place.shape[1]]


def _hats(values: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "values knots"]:
    return np.stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))], 1)
