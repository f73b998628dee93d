"""Denoising with the learned prior: a mixture and then groups, at three scales."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import Shape
from jaxsapg.noise import Detector
from jaxsapg.priors import PatchMixture
from jaxsapg.restoration._groups import Grouping
from jaxsapg.restoration._patch_denoiser import Noisy, PatchDenoiser
from jaxsapg.restoration._scales import merged, shrunk, shrunk_level

GROUPINGS = (Grouping(121, 0.82, 169), Grouping(36, 0.8, 361, raw=0.3))
_GREY_PIXELS, _COLOUR_PIXELS = 49, 64
_LEAST_COARSE_SIDE = 9
# What was measured as nearly free of noise seldom is, so this much white noise is added.
_WHITE_CAUTION = 0.08


class Denoising(NamedTuple):
    denoiser: PatchDenoiser
    y: np.ndarray
    sigma: np.ndarray | float
    detector: Detector

    def denoised(
        self, key: PRNGKeyArray, given: list[list[PatchMixture]], *, is_exact: bool
    ) -> tuple[np.ndarray, list[list[PatchMixture]]]:
        """The scene, and the mixtures of the full and the quarter scale, fitted unless `given`."""
        denoiser, space = self.denoiser, self.denoiser.observed.space
        pixels = _GREY_PIXELS if denoiser.observed.channel_axis is None else _COLOUR_PIXELS
        coarsest = min(self.y.shape[axis] for axis in space) // _LEAST_COARSE_SIDE

        def stages(level: int, factor: int, groupings: tuple[Grouping, ...]) -> tuple[list, list]:
            noisy = self._noisy(factor)
            mixtures = given[level] if level < len(given) else denoiser.fitted(key, noisy, pixels)
            scenes = [denoiser.denoised(noisy, mixtures, 2)]
            for grouping in groupings:
                scenes.append(denoiser.regrouped(noisy, scenes[-1], grouping))
            return scenes, mixtures

        with ThreadPoolExecutor(1) as spare:  # a fit keeps only one core busy
            quarter = spare.submit(stages, 1, 4, GROUPINGS[-1:]) if coarsest >= 4 else None
            scenes, mixtures = stages(0, 1, GROUPINGS)
        # The groups are the best where the noise is known exactly, and the mixture the most robust.
        x = scenes[-1] if is_exact else np.mean(scenes, 0)
        if coarsest >= 2:
            half = denoiser.regrouped(self._noisy(2), shrunk(x, 2, space), GROUPINGS[-1])
            x = merged(x, half, 2, space)
        if quarter is None:
            return x, [mixtures]
        scenes, coarse_mixtures = quarter.result()
        return merged(x, scenes[-1], 4, space), [mixtures, coarse_mixtures]

    def _noisy(self, factor: int) -> Noisy:
        """On a grid that is `factor` times coarser."""

        def correlation(sides: Shape) -> np.ndarray:
            measured = self.detector.patch_correlation(sides, factor)
            return measured + _WHITE_CAUTION * np.eye(len(measured))

        y, sigma, space = self.y, self.sigma, self.denoiser.observed.space
        if factor > 1:
            y, sigma = shrunk(y, factor, space), shrunk_level(sigma, factor, space)
        return Noisy(y, sigma, None if self.detector.spectrum is None else correlation)
