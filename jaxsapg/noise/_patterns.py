"""The variances that noise and scenes give to the cosine patterns of a patch."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape, along, total
from jaxsapg._core.spectra import cosine_basis, transfer

# Of a scene's power in the frequency: for fine texture, for edges, and for soft shapes.
_EXPONENTS = (2.0, 3.0, 4.5)
# An edge or a grain has this many times the squared frequency across it that it has along it.
_STRETCH = 12.0
# By the number of axes, the longest lag in pixels at which the noise's log spectrum has a term.
_REACH = {1: 4, 2: 4, 3: 2}


class Patterns(NamedTuple):
    """All but the constant one, in the order of `cosine_patterns`.

    Attributes:
        sides: Those of the patch.
        scenes: The variances under each kind of scene, seen through the blur.
        gains: The variances under white noise, seen through the blur.
        trends: Slow functions of the frequency, by which a real scene may depart from those.
        terms: Cosines, whose weighted sum is the logarithm of the noise's spectrum. They are given
            at k / (2·side) cycles per pixel along each axis, for k from 0 to the side.
        lags: The lag of each term, in pixels.
    """

    sides: Shape
    scenes: Float[np.ndarray, "kinds patterns"]
    gains: Float[np.ndarray, " patterns"]
    trends: Float[np.ndarray, "patterns trends"]
    terms: Float[np.ndarray, "terms *frequencies"]
    lags: Float[np.ndarray, " terms"]

    @staticmethod
    def of(sides: Shape, psf: np.ndarray | None) -> "Patterns":
        ndim, reach = len(sides), _REACH[len(sides)]
        cycles = np.indices(sides).reshape(ndim, -1)[:, 1:].T / (2 * np.array(sides))
        # A lag of over a third of the patch is hardly seen in it.
        ranges = (range(min(reach, side // 3) + 1) for side in sides)
        lags = [lag for lag in itertools.product(*ranges) if math.hypot(*lag) < reach + 0.5]
        angles = [along(a, ndim, np.linspace(0, np.pi, n + 1)) for a, n in enumerate(sides)]
        terms = [math.prod(np.cos(k * w) for k, w in zip(lag, angles, strict=True)) for lag in lags]
        trends = np.c_[np.linalg.norm(cycles, axis=1), cycles**2]
        return Patterns(
            sides, *_scenes(sides, psf), trends, np.array(terms), np.linalg.norm(lags, axis=1)
        )

    def along(self, axis: int) -> "Patterns":
        """For noise that is correlated along this axis alone."""
        others = tuple(1 + a for a in range(len(self.sides)) if a != axis)
        kept = np.ptp(self.terms, others).max(1) == 0
        return self._replace(terms=self.terms[kept], lags=self.lags[kept])

    def variances(self, spectra: Float[np.ndarray, "count *frequencies"]) -> np.ndarray:
        """Under spectra that are given where `terms` are."""
        return _seen(spectra, [_folded_response(side) for side in self.sides])


def cosine_patterns(sides: Shape) -> Float[np.ndarray, "pixels patterns"]:
    """Without the constant one."""
    return functools.reduce(np.kron, map(cosine_basis, sides))[:, 1:].astype(np.float32)


def coefficients(values: np.ndarray, sides: Shape, *, mixed: bool) -> np.ndarray:
    """For each channel, or if `mixed` for their sum and their differences."""
    centred = values - values.mean(2, keepdims=True)
    found = (centred.reshape(-1, values.shape[2]) @ cosine_patterns(sides)).reshape(
        *values.shape[:2], -1
    )
    mixes = cosine_basis(values.shape[1]) if mixed else np.eye(values.shape[1])
    return np.tensordot(mixes.astype(np.float32), found, (0, 1))


def _response(side: int, count: int) -> Float[np.ndarray, "frequencies patterns"]:
    """How much each of `count` frequencies adds to the variance of each cosine."""
    return np.abs(np.fft.fft(cosine_basis(side), count, 0)) ** 2 / count


@functools.cache
def _folded_response(side: int) -> np.ndarray:
    return _response(side, 2 * side)[: side + 1] * np.r_[1, [2] * (side - 1), 1][:, None]


def _seen(spectra: np.ndarray, responses: list[np.ndarray]) -> np.ndarray:
    for response in responses:
        spectra = np.tensordot(spectra, response, (1, 0))
    return spectra.reshape(len(spectra), -1)[:, 1:]


def _scenes(sides: Shape, psf: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    ndim = len(sides)
    grid = tuple(side * (12 // ndim) for side in sides)
    cycles = [along(axis, ndim, np.fft.fftfreq(n)) for axis, n in enumerate(grid)]
    # A scene's power levels off somewhere beyond the size of a patch.
    even = total(f**2 for f in cycles) + (2 * max(sides)) ** -2.0
    bearings = cycles * (ndim > 1) + [total(cycles) / math.sqrt(ndim)] * (ndim > 1)
    squares = [even] + [even + (_STRETCH - 1) * f**2 for f in bearings]
    sharp = np.array([each ** (-power / 2) for power in _EXPONENTS for each in squares])
    gain = 1 if psf is None else np.abs(transfer(psf, grid)[None]) ** 2
    seen = _seen(np.r_[sharp, np.ones((1, *grid))] * gain, list(map(_response, sides, grid)))
    return seen[:-1] / seen[:-1].mean(1, keepdims=True), seen[-1]
