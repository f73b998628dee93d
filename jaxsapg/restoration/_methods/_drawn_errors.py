"""The errors of a Gaussian model of each neighbourhood, under an operator of any structure.

The scene's differences have a variance a that changes from place to place. Draws from the
posterior, whose precision is AᵀA/σ² + DᵀD/a, then take conjugate gradients alone.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import as_float, inner, scaled
from jaxsapg._core.host import is_eager, mapped, on_host, xp
from jaxsapg._core.random import normal
from jaxsapg.likelihoods import Observation
from jaxsapg.operators import Gradient, Gram
from jaxsapg.restoration._methods._problem import Problem

# Of a, over the scene's mean roughness. Nothing is taken to be smoother than the first.
_LEVELS = np.geomspace(1e-2, 1e3, 6)
# They give a standard deviation to 14 %.
_DRAWS = 24
_ITERATIONS = 40


def drawn_errors(problem: Problem, roughness: Any) -> Any:
    """The standard deviation at each pixel, from the mean square gradient of the scene near it."""
    likelihood, eager = problem.likelihood(), is_eager(problem.y)
    gradient = Gradient(problem.shape, axes=problem.space)
    levels, key = (xp.mean(roughness) + 1e-12) * _LEVELS, jax.random.key(0)

    def pull(key: PRNGKeyArray) -> Any:
        return likelihood.masked(problem.white_noise(key) / problem.std)

    # A Wiener estimate keeps of a the share of the directions that the data determine.
    first = pull(key)
    shares = mapped(lambda a: _share(likelihood, gradient, first, as_float(a)), list(levels), eager)
    kept = xp.log(levels * xp.maximum(xp.stack(on_host(shares)), 1e-6))
    variances = xp.exp(xp.interp(xp.log(roughness + 1e-30), kept, xp.log(levels)))

    def error(number: Any) -> Array:
        one, other = jax.random.split(jax.random.fold_in(key, number))
        return _error(other, likelihood, gradient, pull(one), as_float(variances))

    errors = xp.stack(on_host(mapped(error, list(np.arange(_DRAWS)), eager)))
    return xp.sqrt(xp.mean(errors**2, 0))


def _solved(likelihood: Observation, gradient: Gradient, variances: Array, side: Array) -> Array:
    _, curvature = jax.linearize(likelihood.grad, jnp.zeros_like(side))
    typical = jnp.exp(-jnp.mean(jnp.log(variances)))
    bound = likelihood.curvature() + gradient.pull_back(Gram(typical))
    return jax.scipy.sparse.linalg.cg(
        lambda x: curvature(x) + gradient.adjoint(scaled(1 / variances, gradient(x))),
        side,
        M=lambda x: bound.times(x, lambda values: 1 / values),
        maxiter=_ITERATIONS,
    )[0]


@eqx.filter_jit
def _share(likelihood: Observation, gradient: Gradient, pull: Array, variance: Array) -> Array:
    side = likelihood.operator.adjoint(pull)
    return inner(side, _solved(likelihood, gradient, variance, side)) / side.size


@eqx.filter_jit
def _error(
    key: PRNGKeyArray, likelihood: Observation, gradient: Gradient, pull: Array, variances: Array
) -> Array:
    kicks = tuple(normal(key, (len(gradient.axes), *variances.shape)))
    side = likelihood.operator.adjoint(pull) + gradient.adjoint(scaled(variances**-0.5, kicks))
    return _solved(likelihood, gradient, variances, side)
