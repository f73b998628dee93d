"""Restoring bright sources on a smooth background.

No source may be negative. One of flux a, which the data measure to within s, has about the energy
θ·log(1 + a/s). So it must stand θ standard errors high to appear, and then keeps nearly all its
flux. That energy is minimised as a series of weighted ℓ1 norms. A
Gaussian part, whose width is the mean flux nearby, keeps what is extended from breaking into dots.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import along, total
from jaxsapg._core.modules import replace
from jaxsapg._core.spectra import radii, transfer_power
from jaxsapg.models import Model
from jaxsapg.priors import Custom
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Scene
from jaxsapg.restoration._estimator import Estimate, Estimator
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._layers import LayeredData, Layers, layered, log_transfer, seeing
from jaxsapg.restoration._risk import nudged
from jaxsapg.solvers import FISTA, Solution, solve_map

_FIRST_THETA, _LEAST_THETA = 3.5, 2.0
# The most iterations under each set of weights.
_STEPS, _TOLERANCE = (100, 100, 100, 5000), 2e-2
# Of the pixels that share a source: as a share of its blurred width, and at least.
_NEARBY_SHARE, _LEAST_NEARBY = 0.7, 0.7
# No PSF is exact, so the data are trusted only to this share of a source's light.
_PSF_ERROR = 0.005
_DRAWS = 16


def _elastic(linear: Array, quadratic: Array, x: Array) -> Scalar:
    fluxes = x[: len(linear)]
    return jnp.sum(fluxes * (linear + quadratic * fluxes / 2))


def _shrunk(linear: Array, quadratic: Array, x: Array, step: Scalar) -> Array:
    fluxes = jnp.maximum(x[: len(linear)] - step * linear, 0) / (1 + step * quadratic)
    return jnp.concatenate([fluxes, x[len(linear) :]])


class _Found(NamedTuple):
    data: LayeredData
    prior: Custom
    solution: Solution
    theta: float
    slack: np.ndarray

    @property
    def estimate(self) -> Estimate:
        x, shown = map(np.asarray, self.data.scenes(self.solution.value))
        return Estimate(
            Scene(x, shown, self.slack), self.theta, _concerns.about_solution(self.solution)
        )

    def again(self, nudge: np.ndarray) -> "_Found":
        """From other data, under the same weights."""
        data = replace(self.data, likelihood=nudged(self.data.likelihood, nudge))
        solution = _solved(data, self.prior, self.solution.value, _STEPS[0])
        return self._replace(data=data, solution=solution)


def _solved(data: LayeredData, prior: Custom, start: Array | np.ndarray, steps: int) -> Solution:
    model = Model(data, prior)
    return solve_map(
        model, FISTA(), tolerance=_TOLERANCE, max_steps=steps, position=start, confirm=False
    )


@dataclasses.dataclass(frozen=True)
class Points(Estimator):
    given_theta: float | None = None

    @functools.cached_property
    def estimate(self) -> Estimate:
        return self._whole.estimate

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        grid = self.problem.sample
        if nudge is None and grid is self.problem.grid:
            return self.estimate.scene.x
        return self._found(grid, nudge).estimate.scene.x

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        """From the moves of the scene when noise is added to the data again."""
        grid, rng = self.problem.grid, np.random.default_rng(self.problem.settings.seed)
        sigma, scenes = self.noise.framed_levels(grid), []
        for _ in range(_DRAWS):
            noise = sigma * self.detector.correlate(rng.standard_normal(grid.shape))
            scenes.append(self._whole.again(noise.astype(np.float32)).estimate.scene.shown)
        return grid.crop(np.std(scenes, 0, ddof=1)) * grid.units.scale, []

    @functools.cached_property
    def _whole(self) -> _Found:
        return self._found(self.problem.grid, None)

    def _found(self, grid: Grid, nudge: np.ndarray | None) -> _Found:
        y, layers = grid.framed(grid.observed.y), Layers(grid)
        seen = True if grid.observed.mask is None else np.pad(grid.observed.mask, grid.padding)
        sky = np.nanmedian(np.where(seen, y, np.nan), grid.observed.space, keepdims=True)
        slack = _PSF_ERROR * np.abs(y - sky) * seen
        sigma = np.hypot(self.noise.framed_levels(grid), slack, dtype=np.float32)
        data = layered(nudged(self.noise.with_sigma(grid, sigma), nudge), layers, sigma**-2)
        units = np.asarray(data.units)
        errors = np.stack([sigma * self._flux_error(grid, width) for width in layers.widths])
        per_error = units[: layers.fluxes].reshape(errors.shape) / errors

        x = np.r_[np.zeros(layers.fluxes), np.broadcast_to(sky, layers.knots).ravel()] / units
        theta, nearby, stiffness = self.given_theta or _FIRST_THETA, 0 * errors, 0 * errors
        for steps in _STEPS:
            weights = (theta * per_error / (1 + nearby), stiffness * per_error**2)
            arrays = [jnp.asarray(each.ravel(), float) for each in weights]
            prior = Custom(Partial(_elastic, *arrays), Partial(_shrunk, *arrays), 1.0)
            found = _Found(data, prior, _solved(data, prior, x, steps), theta, slack)
            x = np.asarray(found.solution.value)
            heights = x[: layers.fluxes].reshape(errors.shape) * per_error
            nearby, stiffness = _neighbourhoods(heights, layers.widths, grid)
            # The height above which a peak is more likely a source than noise.
            sources = max(np.sum(heights / (1 + nearby)), 1)
            rarity = math.log(max(grid.observed.values.size / sources, 1))
            theta = self.given_theta or max(math.sqrt(2 * rarity), _LEAST_THETA)
        return found

    def _flux_error(self, grid: Grid, width: float) -> float:
        """The standard error of the flux of a lone source of this width, in noise of level 1."""
        shape = tuple(grid.shape[axis] for axis in grid.observed.space)
        logs = (log_transfer(np.fft.fftfreq(n), width**2) for n in shape)
        power = np.exp(2 * total(along(axis, len(shape), each) for axis, each in enumerate(logs)))
        if grid.observed.psf is not None:
            power *= transfer_power(grid.observed.psf, shape)
        # Correlated noise pulls harder on the fit.
        return float(np.mean(power * self.detector.power(radii(shape)))) ** -0.5


def _neighbourhoods(
    heights: np.ndarray, widths: tuple[float, ...], grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The height of the source that each entry is part of, and the precision that this suggests."""
    from scipy import ndimage

    sums, precisions = np.empty((2, *heights.shape))
    for index, width in enumerate(widths):
        radius = np.maximum(_NEARBY_SHARE * np.hypot(width, seeing(grid)), _LEAST_NEARBY)
        area = np.prod(math.sqrt(2 * math.pi) * radius)
        sums[index] = area * ndimage.gaussian_filter(
            heights[index], radius, axes=grid.observed.space
        )
        precisions[index] = (area / (1 + sums[index])) ** 2
    return sums, precisions
