"""A scene made of sources of several widths, on a smooth background."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, total
from jaxsapg._core.compiling import filter_jit
from jaxsapg.likelihoods import Likelihood, Observation
from jaxsapg.operators import Fourier, Gram, Identity
from jaxsapg.restoration._methods._problem import Problem

# The background has at most this many intervals along an axis, of at least this many pixels.
_MOST_INTERVALS, _LEAST_INTERVAL = 8, 32
# Of such an interval. A wider source could stand in for the background.
_WIDEST_SHARE = 0.25
# Sharing a point between two pixels widens it by up to this variance.
_SHARING = 0.25


def log_transfer(frequency: Any, variance: float) -> np.ndarray:
    """Of the Gaussian on a lattice, which has no negative values at any width."""
    return -2 * variance * np.sin(np.pi * frequency) ** 2


def blur_widths(problem: Problem) -> np.ndarray:
    """Along each axis, the width of the Gaussian that is as sharp as the blur's core."""
    power = problem.blur_power(is_coarse=False)
    # By Parseval, each is the sum of squares of the kernel's projection onto that axis.
    squares = [np.moveaxis(power, a, -1)[(0,) * (power.ndim - 1)].mean() for a in range(power.ndim)]
    return np.sqrt(np.maximum((power.flat[0] / np.array(squares)) ** 2 - 1, 0) / (4 * math.pi))


class Sources(eqx.Module):
    """The scene for a vector of fluxes, one layer for each width, and spline coefficients.

    A star between pixels is narrower than any sum of stars on them, and fitting it would dig a
    ring into the background. So the data see the layer of points slightly sharpened.
    """

    basis: Fourier
    widths: tuple[float, ...] = eqx.field(static=True)
    sharpening: Array
    transfers: tuple[Array, ...]
    splines: tuple[Array, ...]

    def __init__(self, problem: Problem):
        from scipy.interpolate import BSpline

        space, splines, spacing = problem.space, [], 0.0
        for axis in space:
            part = problem.interior[axis] if problem.is_picture else slice(0, problem.shape[axis])
            before, length = part.start, part.stop - part.start
            count = min(max(length // _LEAST_INTERVAL, 1), _MOST_INTERVALS)
            # The frame continues the border's value.
            places = np.clip((np.arange(problem.shape[axis]) - before + 0.5) / length, 0, 1) * count
            degree = 3 if count > 1 else 1
            knots = np.r_[[0.0] * degree, np.arange(count + 1), [count] * degree]
            splines.append(BSpline.design_matrix(places, knots, degree).toarray())
            spacing = max(spacing, length / count)
        self.splines = tuple(jnp.asarray(spline, float) for spline in splines)
        self.basis = Fourier(problem.shape, space)

        def transfer(variances: Any) -> Array:
            pairs = zip(space, np.broadcast_to(variances, len(space)), strict=True)
            logs = (log_transfer(self.basis.frequencies(axis), v) for axis, v in pairs)
            return jnp.asarray(np.exp(total(logs)), float)

        doublings = max(round(math.log2(_WIDEST_SHARE * spacing)), 0)
        self.widths = (0.0, *(2.0**k for k in range(doublings + 1)))
        self.transfers = tuple(transfer(width**2) for width in self.widths[1:])
        self.sharpening = transfer(-np.minimum(blur_widths(problem) ** 2 / 4, _SHARING))

    @property
    def fluxes(self) -> int:
        return len(self.widths) * math.prod(self.basis.shape)

    @property
    def knots(self) -> Shape:
        counts = dict(zip(self.basis.axes, (s.shape[1] for s in self.splines), strict=True))
        return tuple(counts.get(axis, n) for axis, n in enumerate(self.basis.shape))

    def __call__(self, vector: Array, *, sharpened: bool = True) -> Array:
        layers = vector[: self.fluxes].reshape(-1, *self.basis.shape)
        scene = vector[self.fluxes :].reshape(self.knots)
        for axis, spline in zip(self.basis.axes, self.splines, strict=True):
            scene = jnp.moveaxis(
                jnp.tensordot(spline, scene, (1, axis), precision="highest"), 0, axis
            )
        transfers = (self.sharpening if sharpened else 1, *self.transfers)
        modes = total(t * self.basis.analyse(layers[i]) for i, t in enumerate(transfers))
        return scene + self.basis.synthesise(modes)


class SourceData(Likelihood):
    """The data term of the sources, in units in which its curvature is at most 1."""

    likelihood: Observation
    sources: Sources
    units: Array

    @property
    def shape(self) -> Shape:
        return self.units.shape

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.energy(self.sources(self.units * x))

    def curvature(self) -> Gram:
        return Gram(1.0, exact=False)

    @filter_jit
    def scenes(self, x: Array) -> tuple[Array, Array, Array]:
        """As the data see it, as it is shown, and its background."""
        x = self.units * x
        sky = self.sources(x.at[: self.sources.fluxes].set(0))
        return self.sources(x), self.sources(x, sharpened=False), sky


@filter_jit
def source_data(
    likelihood: Observation, sources: Sources, precision: Array, is_blur: bool
) -> SourceData:
    """A matrix lies below the diagonal of the sums of its rows' absolute values.

    Those of a blur follow from its kernel. Another operator is bounded by its norm.
    """
    if is_blur:
        bound = jax.tree.map(
            lambda a: abs(a) if eqx.is_inexact_array(a) else a, likelihood.operator
        )
        precisions = likelihood.masked(precision)
    else:
        bound, precisions = Identity(likelihood.shape), likelihood.curvature().largest
    ones = jnp.ones(sources.fluxes + math.prod(sources.knots))
    prediction, pull = jax.vjp(lambda v: bound(sources(v, sharpened=False)), ones)
    (sums,) = pull(precisions * prediction)
    units = jax.lax.rsqrt(jnp.maximum(sums, 1e-3 * jnp.min(precision)))
    return SourceData(likelihood, sources, units)
