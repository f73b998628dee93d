"""Restoring bright sources on a smooth background.

The scene is a cubic spline plus layers of Gaussians with widths 0, 1, 2, 4, … pixels, none of which
may be negative. A source of flux a, which the data measure to within s, has the energy
θ·log(1 + a/s). So it must stand θ standard errors high to appear, and then keeps nearly all its
flux. That energy is minimised as a series of weighted ℓ1 norms (Candès, Wakin and Boyd, 2008).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, along, total
from jaxsapg._core.spectra import radii
from jaxsapg.likelihoods import Likelihood, Observation
from jaxsapg.models import Model
from jaxsapg.operators import Fourier, Gram
from jaxsapg.priors import Custom
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._estimator import Estimate, Estimator
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._risk import nudged
from jaxsapg.solvers import FISTA, Solution, solve_map

# The background has at most this many intervals along an axis, of at least this many pixels.
_MOST_INTERVALS, _LEAST_INTERVAL = 8, 32
_WIDEST_SHARE = 0.25
_FIRST_THETA, _LEAST_THETA, _REWEIGHTINGS = 3.5, 2.0, 3
_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 4e-3
_DRAWS = 16


class _Layers(eqx.Module):
    """From one vector, with the layers' fluxes and then the spline's coefficients, to a scene."""

    basis: Fourier
    transfers: tuple[Array, ...]
    splines: tuple[Array, ...]

    @property
    def fluxes(self) -> int:
        return len(self.transfers) * math.prod(self.basis.shape)

    @property
    def knots(self) -> Shape:
        counts = dict(zip(self.basis.axes, (s.shape[1] for s in self.splines), strict=True))
        return tuple(counts.get(axis, n) for axis, n in enumerate(self.basis.shape))

    def __call__(self, vector: Array) -> Array:
        layers = vector[: self.fluxes].reshape(-1, *self.basis.shape)
        scene = vector[self.fluxes :].reshape(self.knots)
        for axis, spline in zip(self.basis.axes, self.splines, strict=True):
            scene = jnp.moveaxis(jnp.tensordot(spline, scene, (1, axis)), 0, axis)
        wide = total(t * self.basis.analyse(layers[i]) for i, t in enumerate(self.transfers) if i)
        return scene + layers[0] + self.basis.synthesise(wide)


class _Scaled(Likelihood):
    """The data term of the layers, in units in which its curvature is at most 1."""

    likelihood: Observation
    layers: _Layers
    units: Array

    @property
    def shape(self) -> Shape:
        return self.units.shape

    def scene(self, x: Array) -> Array:
        return self.layers(self.units * x)

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.energy(self.scene(x))

    def curvature(self) -> Gram:
        return Gram(1.0, exact=False)


@eqx.filter_jit
def _units(likelihood: Observation, layers: _Layers, precision: Array) -> Array:
    """A matrix with no negative entries lies below the diagonal of its row sums."""
    ones = jnp.ones(layers.fluxes + math.prod(layers.knots))
    prediction, pull = jax.vjp(lambda vector: likelihood.operator(layers(vector)), ones)
    (sums,) = pull(likelihood.masked(precision * prediction))
    return jax.lax.rsqrt(jnp.maximum(sums, 1e-6 * jnp.min(precision)))


_scene_of = eqx.filter_jit(_Scaled.scene)


def _weighted_sum(weights: Array, x: Array) -> Scalar:
    return jnp.sum(weights * x[: len(weights)])


def _thresholded(weights: Array, x: Array, step: Scalar) -> Array:
    return jnp.concatenate([jnp.maximum(x[: len(weights)] - step * weights, 0), x[len(weights) :]])


class _Found(NamedTuple):
    data: _Scaled
    prior: Custom
    solution: Solution
    theta: float

    @property
    def x(self) -> np.ndarray:
        return np.asarray(_scene_of(self.data, self.solution.value))

    def again(self, nudge: np.ndarray) -> np.ndarray:
        """The scene from other data, under the same weights."""
        data = _Scaled(nudged(self.data.likelihood, nudge), self.data.layers, self.data.units)
        solution = _solved(data, self.prior, self.solution.value, _TOLERANCE)
        return self._replace(data=data, solution=solution).x


def _solved(data: _Scaled, prior: Custom, start: Array | np.ndarray, tolerance: float) -> Solution:
    return solve_map(
        Model(data, prior), FISTA(), tolerance=tolerance, position=start, confirm=False
    )


@dataclasses.dataclass(frozen=True)
class Points(Estimator):
    given_theta: float | None = None

    @functools.cached_property
    def estimate(self) -> Estimate:
        found = self._whole
        return Estimate(found.x, found.theta, _concerns.about_solution(found.solution))

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        grid = self.problem.sample
        if nudge is None and grid is self.problem.grid:
            return self.estimate.x
        return self._found(grid, nudge).x

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        """From the moves of the scene when noise is added to the data again."""
        grid, rng = self.problem.grid, np.random.default_rng(self.problem.settings.seed)
        sigma, squares = self.noise.framed_levels(grid), 0.0
        for _ in range(_DRAWS):
            noise = sigma * self.detector.correlate(rng.standard_normal(grid.shape))
            squares += (self._whole.again(noise.astype(np.float32)) - self.estimate.x) ** 2
        return np.sqrt(grid.crop(np.divide(squares, _DRAWS))) * grid.units.scale, []

    @functools.cached_property
    def _whole(self) -> _Found:
        return self._found(self.problem.grid, None)

    def _found(self, grid: Grid, nudge: np.ndarray | None) -> _Found:
        from scipy import ndimage

        space, sigma = grid.observed.space, self.noise.framed_levels(grid)
        likelihood = nudged(self.noise.with_sigma(grid, sigma), nudge)
        widths, layers = _layers(grid)
        units = np.asarray(_units(likelihood, layers, jnp.asarray(1 / np.square(sigma), float)))
        data = _Scaled(likelihood, layers, jnp.asarray(units))
        errors = np.stack([self._flux_error(grid, sigma, width) for width in widths])
        per_error = units[: layers.fluxes].reshape(errors.shape) / errors

        # The background starts at the median of each channel.
        level = np.median(np.asarray(likelihood.y), space, keepdims=True)
        x = np.r_[np.zeros(layers.fluxes), np.broadcast_to(level, layers.knots).ravel()] / units
        theta, nearby = self.given_theta or _FIRST_THETA, np.zeros(errors.shape)
        for left in reversed(range(_REWEIGHTINGS + 1)):
            weights = jnp.asarray((theta * per_error / (1 + nearby)).ravel(), float)
            prior = Custom(Partial(_weighted_sum, weights), Partial(_thresholded, weights), 1.0)
            solution = _solved(data, prior, x, _ROUGH_TOLERANCE if left else _TOLERANCE)
            found, x = _Found(data, prior, solution, theta), np.asarray(solution.value)
            heights = x[: layers.fluxes].reshape(errors.shape) * per_error
            # One source is shared among the pixels about it.
            for index, width in enumerate(widths):
                side = 2 * max(round(width / 2), 1) + 1
                nearby[index] = ndimage.uniform_filter(heights[index], side, axes=space).clip(
                    0
                ) * side ** len(space)
            sources = max(np.sum(heights / (1 + nearby)), 1)
            rarity = math.log(max(grid.observed.values.size / sources, 1))
            theta = self.given_theta or max(math.sqrt(2 * rarity), _LEAST_THETA)
        return found

    def _flux_error(self, grid: Grid, sigma: np.ndarray | float, width: float) -> np.ndarray:
        """The standard error of the flux of a lone source of this width, at each pixel."""
        blur = grid.blur_power()
        frequencies = [np.fft.fftfreq(n) for n in blur.shape]
        power = (
            blur
            * total(
                along(a, blur.ndim, _log_transfer(f, width)) for a, f in enumerate(frequencies)
            ).__rpow__(math.e)
            ** 2
        )
        # Correlated noise pulls harder on the fit, so the source must be brighter to be told from it.
        pull = np.mean(power * self.detector.power(radii(blur.shape)))
        return np.broadcast_to(sigma / math.sqrt(pull), grid.shape)


def _log_transfer(frequency: np.ndarray, width: float) -> np.ndarray:
    """Of the Gaussian on a lattice, which has no negative values at any width."""
    return -2 * (width * np.sin(np.pi * frequency)) ** 2


def _layers(grid: Grid) -> tuple[list[float], _Layers]:
    from scipy.interpolate import BSpline

    space, splines, spacing = grid.observed.space, [], 0.0
    for axis in space:
        (before, _), length = grid.padding[axis], grid.observed.y.shape[axis]
        count = min(max(length // _LEAST_INTERVAL, 1), _MOST_INTERVALS)
        # The frame continues the border's value.
        places = np.clip((np.arange(grid.shape[axis]) - before + 0.5) / length, 0, 1) * count
        degree = 3 if length >= 2 * _LEAST_INTERVAL else 1
        knots = np.r_[[0] * degree, np.arange(count + 1), [count] * degree].astype(float)
        splines.append(jnp.asarray(BSpline.design_matrix(places, knots, degree).toarray(), float))
        spacing = max(spacing, length / count)
    widths = [0.0] + [2.0**k for k in range(max(round(math.log2(_WIDEST_SHARE * spacing)), 0) + 1)]
    basis = Fourier(grid.shape, space)
    transfers = (
        np.exp(total(_log_transfer(basis.frequencies(a), w) for a in space)) for w in widths
    )
    return widths, _Layers(basis, tuple(jnp.asarray(t, float) for t in transfers), tuple(splines))
