"""Patches of noisy pictures, and the change of coordinates that makes their noise white."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import Shape
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive
from jaxsapg._core.observed import real_array
from jaxsapg._core.patches import LEAST_NOISE_POWER, box_mean, channels_last, patch_offsets
from jaxsapg._core.spectra import matrix_function
from jaxsapg.priors._mixture_em import Classes


class NoisyPicture(NamedTuple):
    """`origin` has been taken from the values, so that float32 suffices."""

    values: Float[np.ndarray, "*space channels"]
    sigma: Float[np.ndarray, "*space channels"]
    origin: float

    @staticmethod
    def of(image: ArrayLike, sigma: ArrayLike, channel_axis: int | None) -> "NoisyPicture":
        values, level = real_array("the image", image), real_array("sigma", sigma)
        check_finite("the image", values)
        check_positive("sigma", level)
        check_broadcasts("sigma", level, values.shape)
        origin = float(values.mean())
        return NoisyPicture(
            np.ascontiguousarray(channels_last(values - origin, channel_axis), np.float32),
            channels_last(np.broadcast_to(level.astype(np.float32), values.shape), channel_axis),
            origin,
        )

    def patch_sigma(self, sides: Shape) -> Float[np.ndarray, "*space channels"]:
        """The root mean square of the noise in the patch about each pixel."""
        if np.ptp(self.sigma) == 0:
            return self.sigma
        return np.sqrt(box_mean(self.sigma**2, tuple(side // 2 for side in sides)))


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
        powers = np.mean([np.mean(each.sigma**2, space, float) for each in pictures], 0)
        unit = np.tile(np.sqrt(powers), math.prod(sides))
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
        scaled = self.forward / self.unit[None]
        return _classes_of(weights, scaled @ np.asarray(covariances) @ scaled.T)

    def in_image_units(self, covariances: np.ndarray) -> np.ndarray:
        scaled = self.unit[:, None] * self.backward
        return scaled @ covariances @ scaled.T


_classes_of = jax.jit(Classes.of)


def drawn_patches(
    rng: np.random.Generator, pictures: Sequence[NoisyPicture], sides: Shape, count: int
) -> tuple[Float[np.ndarray, "count values"], float]:
    """Less their surrounds and over their noise levels; and how many there were to draw from."""
    corners = [np.subtract(picture.values.shape[:-1], sides) + 1 for picture in pictures]
    ends = np.cumsum(np.prod(corners, 1))
    # None is drawn again before all have been.
    chosen = np.resize(rng.choice(ends[-1], min(count, ends[-1]), replace=False), count)
    owners, channels = np.searchsorted(ends, chosen, "right"), pictures[0].values.shape[-1]
    patches = np.empty((count, math.prod(sides), channels), np.float32)
    for index, picture in enumerate(pictures):
        own, values = owners == index, picture.values
        places = np.unravel_index(ends[index] - 1 - chosen[own], corners[index])
        centres = tuple(at + side // 2 for at, side in zip(places, sides, strict=True))
        flat = np.ravel_multi_index((*centres, 0), values.shape)
        cut = values.take(flat[:, None] + patch_offsets(values.shape, sides))
        cut = cut.reshape(-1, *patches.shape[1:]) - box_mean(values, sides)[centres][:, None]
        patches[own] = cut / picture.patch_sigma(sides)[centres][:, None]
    return patches.reshape(count, -1), float(ends[-1])
