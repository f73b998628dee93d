"""Patches of noisy pictures, and the change of coordinates that makes their noise white."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsapg._core.arrays import Shape, full_precision, total
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive
from jaxsapg._core.compiling import brief_jit, jit
from jaxsapg._core.host import on_host, scalar, xp
from jaxsapg._core.observed import real_array
from jaxsapg._core.patches import LEAST_NOISE_POWER, Picture, box_mean, channels_last, patch_offsets
from jaxsapg._core.random import uniform
from jaxsapg._core.spectra import matrix_function
from jaxsapg.priors._mixture_em import Classes


class NoisyPicture(NamedTuple):
    """`origin` has been taken from the values, so that float32 suffices."""

    values: Picture
    sigma: Picture
    origin: float
    has_one_sigma: bool

    @staticmethod
    def of(image: ArrayLike, sigma: ArrayLike, channel_axis: int | None) -> "NoisyPicture":
        values, level = real_array("the image", image), real_array("sigma", sigma)
        check_finite("the image", values)
        check_positive("sigma", level)
        check_broadcasts("sigma", level, values.shape)
        origin = scalar(values.mean())
        return NoisyPicture(
            channels_last(values - origin, channel_axis).astype(np.float32),
            channels_last(xp.broadcast_to(level.astype(np.float32), values.shape), channel_axis),
            origin,
            level.size == 1,
        )

    def patch_sigma(self, sides: Shape) -> Picture:
        """The root mean square of the noise in the patch about each pixel."""
        if self.has_one_sigma:
            return self.sigma
        return xp.sqrt(box_mean(self.sigma**2, tuple(side // 2 for side in sides)))


class Whitening(NamedTuple):
    """For patches that have been divided by their noise level, whose mean is `unit`."""

    forward: Float[np.ndarray, "values values"]
    backward: Float[np.ndarray, "values values"]
    unit: Float[np.ndarray, " values"]

    @staticmethod
    def of(
        pictures: Sequence[NoisyPicture], sides: Shape, correlation: ArrayLike | None
    ) -> "Whitening":
        space = tuple(range(len(sides)))
        powers = total(xp.mean(each.sigma**2, space, float) for each in pictures) / len(pictures)
        unit = xp.tile(xp.sqrt(powers), math.prod(sides))
        if correlation is None:
            identity = np.eye(len(unit), dtype=np.float32)
            return Whitening(identity, identity, unit)
        matrix = real_array("correlation", correlation)
        if matrix.shape != (len(unit),) * 2:
            raise ValueError(
                f"correlation has shape {matrix.shape}, but a patch with sides {sides} has "
                f"{len(unit)} values; use Detector.patch_correlation(sides)"
            )
        forward, backward = (
            matrix_function(matrix, power, LEAST_NOISE_POWER).astype(np.float32)
            for power in (-0.5, 0.5)
        )
        return Whitening(forward, backward, unit)

    def classes(self, weights: Array, covariances: Array) -> Classes:
        return _classes_of(weights, _congruent(self.forward / self.unit[None], covariances))

    def in_image_units(self, covariances: np.ndarray) -> np.ndarray:
        return _congruent(self.unit[:, None] * self.backward, covariances)


@full_precision
def _congruent(matrix: Any, covariances: Any) -> Any:
    return matrix[None] @ on_host(covariances) @ matrix.T[None]


_classes_of = brief_jit(Classes.of)


_uniform = jit(uniform, static_argnums=1)


def drawn_patches(
    key: PRNGKeyArray, pictures: Sequence[NoisyPicture], sides: Shape, count: int
) -> tuple[Float[np.ndarray, "count values"], float]:
    """Less their surrounds and over their noise levels; and how many there were to draw from.

    All patches are cut, in order, into `count` equal runs, and one is drawn from each run.
    """
    corners = [np.subtract(picture.values.shape[:-1], sides) + 1 for picture in pictures]
    edges = np.cumsum([0, *np.prod(corners, 1)])
    runs, patches = np.arange(count + 1) * edges[-1] // count, []
    drawn = runs[:-1] + (on_host(_uniform(key, (count,))) * np.diff(runs)).astype(int)
    for picture, extent, (low, high) in zip(pictures, corners, pairwise(edges), strict=True):
        own = xp.minimum(drawn[(low <= runs[:-1]) & (runs[:-1] < high)], high - 1) - low
        places, values = xp.unravel_index(own, tuple(extent)), picture.values
        centres = tuple(at + side // 2 for at, side in zip(places, sides, strict=True))
        flat = xp.ravel_multi_index((*centres, 0 * own), values.shape, mode="clip")
        cut = xp.take(values, flat[:, None] + patch_offsets(values.shape, sides)[None])
        surround, sigma = (
            xp.take(field, flat[:, None, None] + np.arange(values.shape[-1])[None, None])
            for field in (box_mean(values, sides), picture.patch_sigma(sides))
        )
        patches.append((cut.reshape(-1, math.prod(sides), values.shape[-1]) - surround) / sigma)
    return xp.concatenate(patches).reshape(count, -1), float(edges[-1])
