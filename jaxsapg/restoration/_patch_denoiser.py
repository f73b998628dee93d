"""Denoising an image of any layout with mixtures that are fitted to it, and with groups."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import Shape
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_back, channels_last, patch_sides
from jaxsapg.priors import PatchMixture
from jaxsapg.restoration._groups import Grouping

_MOST_CHANNELS = 4
# For images of at least so many pixels, the numbers of classes and of steps.
_EFFORTS = ((2**14 + 1, 20, 8), (2**11, 8, 6), (0, 3, 6))
_FURTHER_STEPS = 3


class Noisy(NamedTuple):
    """A field over a grid, its noise level, and that noise's correlation for a patch's sides."""

    y: np.ndarray
    sigma: np.ndarray | float
    correlation: Callable[[Shape], np.ndarray] | None


@dataclasses.dataclass(frozen=True)
class PatchDenoiser:
    """Channels share a mixture in sets of a few, unless `together`."""

    observed: Observed
    together: bool

    def fitted(
        self,
        key: PRNGKeyArray,
        noisy: Noisy,
        pixels: int,
        start: Sequence[PatchMixture] | None = None,
    ) -> list[PatchMixture]:
        mixtures = []
        for index, (y, sigma, correlation) in enumerate(self._parts(noisy)):
            *extent, channels = y.shape
            sides = patch_sides(pixels, extent, channels)
            classes, steps = next(each[1:] for each in _EFFORTS if math.prod(extent) >= each[0])
            mixture = PatchMixture.fit(
                key,
                y,
                sigma=sigma,
                correlation=correlation(sides),
                channel_axis=-1,
                sides=sides,
                classes=classes,
                steps=steps if start is None else _FURTHER_STEPS,
                start=None if start is None else start[index],
            )
            mixtures.append(mixture)
        return mixtures

    def denoised(self, noisy: Noisy, mixtures: Sequence[PatchMixture], stride: int) -> np.ndarray:
        parts = [
            mixture.denoise(y, sigma, correlation=correlation(mixture.sides), stride=stride)
            for mixture, (y, sigma, correlation) in zip(mixtures, self._parts(noisy), strict=True)
        ]
        return self._joined(parts, noisy.y.shape)

    def regrouped(self, noisy: Noisy, guess: np.ndarray, grouping: Grouping) -> np.ndarray:
        picture = self._picture(guess)
        parts = [
            grouping.refined(y, picture[..., channels], sigma, correlation)
            for channels, (y, sigma, correlation) in zip(
                self._sets, self._parts(noisy), strict=True
            )
        ]
        return self._joined(parts, guess.shape)

    @property
    def _sets(self) -> list[np.ndarray]:
        count = channels_last(self.observed.y, self.observed.channel_axis).shape[-1]
        return np.array_split(np.arange(count), 1 if self.together else -(-count // _MOST_CHANNELS))

    def _picture(self, field: np.ndarray) -> np.ndarray:
        """With the channels last, and the patches of a sample laid end to end."""
        last = channels_last(field, self.observed.channel_axis)
        return last.reshape(-1, *last.shape[-len(self.observed.space) :])

    def _parts(self, noisy: Noisy) -> list[tuple[np.ndarray, np.ndarray, Callable]]:
        y, sigma = (
            self._picture(noisy.y),
            self._picture(np.broadcast_to(noisy.sigma, noisy.y.shape)),
        )

        def among(channels: np.ndarray) -> Callable[[Shape], np.ndarray | None]:
            def correlation(sides: Shape) -> np.ndarray | None:
                if noisy.correlation is None:
                    return None
                own = np.tile(np.isin(np.arange(y.shape[-1]), channels), math.prod(sides))
                return noisy.correlation(sides)[np.ix_(own, own)]

            return correlation

        return [(y[..., own], sigma[..., own], among(own)) for own in self._sets]

    def _joined(self, parts: Sequence[np.ndarray], shape: Shape) -> np.ndarray:
        axis = self.observed.channel_axis
        layout = channels_last(np.broadcast_to(0, shape), axis).shape
        return channels_back(np.concatenate(parts, -1).reshape(layout), axis).astype(np.float32)
