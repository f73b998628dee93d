"""The errors of a Gaussian model of each neighbourhood, under an operator of any structure.

The scene's differences have a variance a that changes from place to place. Draws from the
posterior, whose precision is AᵀA/σ² + DᵀD/a, then take conjugate gradients alone. A method errs
more or less than that model, by a factor that measurements which are left out show.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import as_float, inner, scaled
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.host import gaussian_filter, is_eager, mapped, on_host, xp
from jaxsapg._core.random import normal
from jaxsapg.likelihoods import Observation
from jaxsapg.operators import Gradient, Gram
from jaxsapg.restoration._methods._held_out import HeldOut
from jaxsapg.restoration._methods._local_errors import ERROR_SHARE, local_roughness
from jaxsapg.restoration._methods._problem import Problem

# Of a, over the scene's mean roughness. Nothing is taken to be smoother than the first.
_LEVELS = np.geomspace(1e-2, 1e3, 6)
# In pixels. Where a scene looks flat amid detail, that detail was more likely lost than absent.
_SURROUNDINGS = 6.0
# They give a standard deviation to 14 %.
_DRAWS, _DRAWS_IN_GAPS = 24, 8
_ITERATIONS, _TOLERANCE = 150, 1e-3
# The factors that are tried. Beforehand one is expected within √2 of that for photographs.
_FACTORS = np.geomspace(0.1, 4, 65)
# What an error of 3 % in σ does to the share of the noise within its intervals.
_Z_90, _DOUBT_OF_NOISE = 1.645, 0.01


def drawn_errors(problem: Problem, scene: Any, scene_of: Callable[[Problem], Any]) -> Any:
    """The standard deviation at each pixel of a scene, which `scene_of` makes from any data."""
    likelihood, eager = problem.likelihood(), is_eager(problem.y)
    roughness = local_roughness(problem, scene)
    roughness = (roughness + gaussian_filter(roughness, _SURROUNDINGS, problem.space)) / 2
    gradient = Gradient(problem.shape, axes=problem.space)
    levels, key = (xp.mean(roughness) + 1e-12) * _LEVELS, jax.random.key(0)

    def pull(key: PRNGKeyArray) -> Any:
        return likelihood.masked(problem.white_noise(key) / problem.std)

    # A Wiener estimate keeps of a the share of the directions that the data determine.
    first = pull(key)
    shares = mapped(lambda a: _share(likelihood, gradient, first, as_float(a)), list(levels), eager)
    kept = xp.log(levels * xp.maximum(xp.stack(on_host(shares)), 1e-6))
    variances = xp.exp(xp.interp(xp.log(roughness + 1e-30), kept, xp.log(levels)))

    def errors(likelihood: Observation, variances: Any, count: int) -> list[Any]:
        def error(number: Any) -> Array:
            one, other = jax.random.split(jax.random.fold_in(key, number))
            return _error(other, likelihood, gradient, pull(one), as_float(variances))

        return on_host(mapped(error, list(np.arange(count)), eager))

    held = HeldOut.of(problem, gap=1)
    gaps = (problem.predicted(x) for x in errors(held.rest.likelihood(), variances, _DRAWS_IN_GAPS))
    expected = xp.mean(abs(xp.stack(on_host(list(gaps))) / problem.std) ** 2, 0)
    factor = _factor(held, held.residual(scene_of(held.rest)), expected)
    # It goes on the prior, since where the data rule every method errs by their noise.
    return xp.sqrt(xp.mean(xp.stack(errors(likelihood, factor**2 * variances, _DRAWS)) ** 2, 0))


def _factor(held: HeldOut, residual: Any, expected: Any) -> Any:
    """The likeliest factor on the error, from the share of the residuals within 90 % intervals."""
    parts = [residual.real, residual.imag] if np.iscomplexobj(residual) else [residual]
    # The square of the least factor whose interval holds each. The noise has the variance 1.
    needed = (xp.stack(parts) ** 2 / _Z_90**2 - 1) * len(parts) / (expected[None] + 1e-12)
    inside = xp.stack([xp.sum(held.places[None] & (needed < f**2)) for f in _FACTORS]) / held.count
    doubt = 0.9 * 0.1 / held.count + _DOUBT_OF_NOISE**2
    costs = (inside - 0.9) ** 2 / doubt + np.log2(_FACTORS / ERROR_SHARE) ** 2 * 4
    return xp.take(_FACTORS, costs.argmin())


def _solved(likelihood: Observation, gradient: Gradient, variances: Array, side: Array) -> Array:
    _, curvature = jax.linearize(likelihood.grad, jnp.zeros_like(side))
    typical = jnp.exp(-jnp.mean(jnp.log(variances)))
    bound = likelihood.curvature() + gradient.pull_back(Gram(typical))
    return jax.scipy.sparse.linalg.cg(
        lambda x: curvature(x) + gradient.adjoint(scaled(1 / variances, gradient(x))),
        side,
        M=lambda x: bound.times(x, lambda values: 1 / values),
        maxiter=_ITERATIONS,
        tol=_TOLERANCE,
    )[0]


@filter_jit
def _share(likelihood: Observation, gradient: Gradient, pull: Array, variance: Array) -> Array:
    side = likelihood.operator.adjoint(pull)
    return inner(side, _solved(likelihood, gradient, variance, side)) / side.size


@filter_jit
def _error(
    key: PRNGKeyArray, likelihood: Observation, gradient: Gradient, pull: Array, variances: Array
) -> Array:
    kicks = tuple(normal(key, (len(gradient.axes), *variances.shape)))
    pull = likelihood.masked(pull)
    side = likelihood.operator.adjoint(pull) + gradient.adjoint(scaled(variances**-0.5, kicks))
    return _solved(likelihood, gradient, variances, side)
