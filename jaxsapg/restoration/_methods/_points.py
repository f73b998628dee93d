"""Restoring bright sources on a smooth background.

No source may be negative. One of flux a, which the data measure to within s, has about the energy
θ·log(1 + a/s). So it must stand θ standard errors high to appear, and then keeps nearly all its
flux. That energy is minimised as a series of weighted ℓ1 norms. A Gaussian part, whose width is
the mean flux nearby, keeps what is extended from breaking into dots.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import along, as_float, total
from jaxsapg._core.host import gaussian_filter, is_eager, mapped, on_host, scalar, xp
from jaxsapg._core.modules import replace
from jaxsapg._core.status import Status
from jaxsapg.models import Model
from jaxsapg.priors import Custom
from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._local_errors import local_errors
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._sources import (
    SourceData,
    Sources,
    blur_widths,
    log_transfer,
    source_data,
)
from jaxsapg.solvers import FISTA, Solution, solve_map

# The first θ is that for one source in 450 pixels, and the least that for one in 7.
_FIRST_THETA, _LEAST_THETA = 3.5, 2.0
# The most iterations under each set of weights.
_STEPS, _TOLERANCE = (100, 100, 100, 5000), 4e-3
# Of the pixels that share a source: as a share of its blurred width, and at least in pixels.
_NEARBY = 0.7
# No PSF is exact, so the data are trusted only to this share of a source's light.
_PSF_ERROR = 0.005
# They give a standard deviation to 18 %.
_DRAWS = 16


class _Solved(NamedTuple):
    data: SourceData
    prior: Custom
    solution: Solution
    model_error: Any

    @property
    def estimate(self) -> Estimate:
        seen, shown, background = on_host(self.data.scenes(self.solution.value))
        return Estimate(shown, self.solution.status, seen - shown, self.model_error, background)


class Points(Method):
    """θ is the height that a source needs, in standard errors.

    `Parameters.learned` has θ under each set of weights.
    """

    memory: ClassVar[float] = 4.0

    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        return self.fit_apply(key, problem)[0]

    def fit_apply(self, key: PRNGKeyArray, problem: Problem) -> tuple[Parameters, Estimate]:
        solved, thetas = _reweighted(problem, problem.theta and [problem.theta] * len(_STEPS))
        return Parameters(thetas[-1], thetas), solved.estimate

    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        return _reweighted(problem, parameters.learned)[0].estimate

    def std(
        self, key: PRNGKeyArray, problem: Problem, parameters: Parameters, estimate: Estimate
    ) -> tuple[Array, Status]:
        """From the scene's moves under fresh noise, and the detail that the blur hides."""
        if not problem.is_picture:
            return super().std(key, problem, parameters, estimate)
        solved, _ = _reweighted(problem, parameters.learned)
        likelihood = solved.data.likelihood

        def scene(number: Any) -> Any:
            white = problem.white_noise(jax.random.fold_in(key, number))
            y = likelihood.y + as_float(problem.std * problem.detector.correlate(white))
            data = replace(solved.data, likelihood=replace(likelihood, y=y))
            return data.scenes(_solve(data, solved.prior, solved.solution.value, _STEPS[0]).value)[
                1
            ]

        scenes = on_host(mapped(scene, list(np.arange(1, _DRAWS + 1)), is_eager(problem.y)))
        unseen = local_errors(problem, estimate.scene, problem.std)
        return xp.hypot(xp.stack(scenes).std(0, ddof=1), unseen), Status.converged


def _reweighted(problem: Problem, known: Any) -> tuple[_Solved, list[Any]]:
    """The solution, and θ under each set of weights, which follows the sources unless `known`."""
    if problem.hints.is_complex:
        raise ValueError("prior='points' has sources of positive light, so it needs a real scene")
    y, sources = problem.y if problem.is_picture else problem.start, Sources(problem)
    if y is None:  # data were left out, and a start would give them away
        y = on_host(problem.likelihood().initial_position())
    seen = problem.observed if problem.is_picture and problem.observed is not None else True
    sky = xp.nanmedian(xp.where(seen, y, np.nan), problem.space, keepdims=True)
    model_error = _PSF_ERROR * abs(y - sky) * seen if problem.is_picture else np.zeros(())
    std = xp.asarray(xp.hypot(problem.std, model_error), np.float32)
    data = source_data(problem.likelihood(std), sources, xp.asarray(std**-2), problem.is_picture)
    std = xp.broadcast_to(std, problem.shape)
    units = on_host(data.units)
    errors = xp.stack([std * _flux_error(problem, width) for width in sources.widths])
    per_error = units[: sources.fluxes].reshape(errors.shape) / errors

    x = (
        xp.concatenate([np.zeros(sources.fluxes), xp.broadcast_to(sky, sources.knots).ravel()])
        / units
    )
    thetas, nearby, stiffness = list(known or [_FIRST_THETA]), 0 * errors, 0 * errors
    count = problem.count if problem.is_picture else math.prod(problem.shape)
    for index, steps in enumerate(_STEPS):
        weights = (thetas[index] * per_error / (1 + nearby), stiffness * per_error**2)
        arrays = [as_float(each.ravel()) for each in weights]
        prior = Custom(Partial(_elastic, *arrays), Partial(_shrunk, *arrays), 1.0)
        solution = _solve(data, prior, x, steps)
        x = on_host(solution.value)
        heights = x[: sources.fluxes].reshape(errors.shape) * per_error
        nearby, stiffness = _neighbourhoods(problem, heights, sources.widths)
        # The height above which a peak is more likely a source than noise.
        rarity = xp.log(xp.maximum(count / xp.maximum(xp.sum(heights / (1 + nearby)), 1), 1))
        thetas.append(scalar(xp.maximum(xp.sqrt(2 * rarity), _LEAST_THETA)))
    return _Solved(data, prior, solution, model_error), thetas[: len(_STEPS)]


def _elastic(linear: Array, quadratic: Array, x: Array) -> Scalar:
    fluxes = x[: len(linear)]
    return jnp.sum(fluxes * (linear + quadratic * fluxes / 2))


def _shrunk(linear: Array, quadratic: Array, x: Array, step: Scalar) -> Array:
    fluxes = jnp.maximum(x[: len(linear)] - step * linear, 0) / (1 + step * quadratic)
    return jnp.concatenate([fluxes, x[len(linear) :]])


def _solve(data: SourceData, prior: Custom, start: Any, steps: int) -> Solution:
    model = Model(data, prior)
    return solve_map(
        model, FISTA(), tolerance=_TOLERANCE, max_steps=steps, position=start, confirm=False
    )


def _flux_error(problem: Problem, width: float) -> float:
    """The standard error of the flux of a lone source of this width, in noise of level 1."""
    blur = problem.blur_power(is_coarse=False)
    logs = (log_transfer(np.fft.fftfreq(n), width**2) for n in blur.shape)
    power = blur * np.exp(2 * total(along(axis, blur.ndim, each) for axis, each in enumerate(logs)))
    # Correlated noise pulls harder on the fit.
    return float(np.mean(power * problem.detector.power_grid(blur.shape))) ** -0.5


def _neighbourhoods(problem: Problem, heights: Any, widths: tuple[float, ...]) -> tuple[Any, Any]:
    """The height of the source that each entry is part of, and the precision that this suggests."""
    sums, precisions, blur = [], [], blur_widths(problem)
    for layer, width in zip(heights, widths, strict=True):
        radius = _NEARBY * np.maximum(np.hypot(width, blur), 1)
        area = math.prod(math.sqrt(2 * math.pi) * radius)
        sums.append(area * gaussian_filter(layer, radius, problem.space))
        precisions.append((area / (1 + sums[-1])) ** 2)
    return xp.stack(sums), xp.stack(precisions)
