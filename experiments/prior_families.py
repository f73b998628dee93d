"""Each built-in prior that has an energy, beside that energy written afresh."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsapg as js
from experiments.reference_chains import Law
from jaxsapg import operators, priors

_TGV_RATIO, _TGV_ITERATIONS = 1.5, 32
_SHAPE, _SMOOTHING = 0.75, 1e-2


class Family(NamedTuple):
    # For a shape: the prior, with θ unknown. Signals are drawn at θ = 1.
    prior: Callable[[tuple[int, int]], priors.Prior]
    law: Law
    recipe: Callable[[], js.estimation.Recipe | None] = lambda: None
    # If the energy is no function of θx, there is no reference for the maximiser.
    is_homogeneous: bool = True


def _differences(x: jax.Array) -> jax.Array:
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])


def _second_differences(x: jax.Array) -> jax.Array:
    down, across = jnp.diff(x, 2, 0), jnp.diff(x, 2, 1)
    mixed = 2**0.5 * jnp.diff(jnp.diff(x, axis=0), axis=1)
    pads = [(1, 1), (0, 0)], [(0, 0), (1, 1)], [(0, 1), (0, 1)]
    return jnp.stack(list(map(jnp.pad, (down, across, mixed), pads)))


def _lengths(u: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(u**2, 0) + 1e-12)


def _huber(lengths: jax.Array) -> jax.Array:
    """With the default's knee of 1."""
    return jnp.sum(jnp.where(lengths < 1, lengths**2 / 2, lengths - 0.5))


def _generalised(x: jax.Array) -> jax.Array:
    """TGV with both norms rounded, minimised over its field by the heavy-ball method."""

    def energy(field: jax.Array, at: jax.Array) -> jax.Array:
        bends = jnp.concatenate([_differences(field[0]), _differences(field[1])])
        return _huber(_lengths(_differences(at) - field)) + _huber(_TGV_RATIO * _lengths(bends))

    def descend(_: int, pair: tuple) -> tuple:
        slope = jax.grad(energy)(pair[0], jax.lax.stop_gradient(x))
        return pair[0] - 0.12 * slope + 0.6 * (pair[0] - pair[1]), pair[0]

    zeros = jnp.zeros((2, *x.shape))
    return energy(jax.lax.fori_loop(0, _TGV_ITERATIONS, descend, (zeros, zeros))[0], x)


def _second_order_if_smooth(laplacian: np.ndarray) -> np.ndarray:
    bends = _TGV_RATIO**2 * laplacian
    return laplacian * bends / (1 + bends)


def _exponential_power(shape: tuple[int, int]) -> priors.Prior:
    """Each column of the picture is a vector, in as many bands as there are rows."""
    rows, columns = shape
    labels = np.zeros((1, columns), int)
    return priors.ExponentialPower(
        labels, [_SHAPE], np.ones(rows), None, np.eye(rows), smoothing=_SMOOTHING
    )


def _three_halves(u: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(u) ** 1.5)


def _three_halves_prox(u: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.sign(u) * (jnp.abs(u) / (jnp.sqrt((0.75 * t) ** 2 + jnp.abs(u)) + 0.75 * t)) ** 2


def _mixture(theta: object) -> priors.PatchMixture:
    covariances = np.array([0.5, 4.0])[:, None, None] * np.eye(4)
    return priors.PatchMixture([0.6, 0.4], covariances, (2, 2), 0.7, theta=theta)


@functools.cache
def families() -> dict[str, Family]:
    def sizes(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x))

    return {
        "Quadratic": Family(lambda _: priors.Quadratic(), Law(lambda x: jnp.sum(x**2) / 2, 2)),
        "Quadratic of differences": Family(
            lambda shape: priors.Quadratic(operator=operators.Gradient(shape)),
            Law(lambda x: jnp.sum(_differences(x) ** 2) / 2, 2, np.abs, 1),
        ),
        "L1": Family(lambda _: priors.L1(), Law(sizes)),
        "L1 + NonNegative": Family(
            lambda _: priors.L1() + priors.NonNegative(), Law(sizes, is_folded=True)
        ),
        "GroupL1": Family(lambda _: priors.GroupL1(), Law(lambda x: jnp.sum(_lengths(x)))),
        "TotalVariation": Family(
            lambda _: priors.TotalVariation(),
            Law(lambda x: _huber(_lengths(_differences(x))), 1, np.abs, 1),
        ),
        "TotalVariation, anisotropic": Family(
            lambda _: priors.TotalVariation(isotropic=False),
            Law(lambda x: _huber(jnp.abs(_differences(x))), 1, np.abs, 1),
        ),
        "TotalVariation, unsmoothed": Family(
            lambda _: priors.TotalVariation(),
            Law(lambda x: jnp.sum(_lengths(_differences(x))), 1, np.abs, 1),
            js.estimation.unsmoothed,
        ),
        "HessianNorm": Family(
            lambda _: priors.HessianNorm(),
            Law(lambda x: _huber(_lengths(_second_differences(x))), 1, np.square, 3),
        ),
        "TotalGeneralisedVariation": Family(
            lambda _: priors.TotalGeneralisedVariation(),
            Law(_generalised, 1, _second_order_if_smooth, 1),
        ),
        "ExponentialPower": Family(
            _exponential_power,
            Law(lambda x: jnp.sum((jnp.sum(x**2, 0) + _SMOOTHING) ** _SHAPE) / 2, 2 * _SHAPE),
        ),
        "Custom": Family(
            lambda _: priors.Custom(_three_halves, _three_halves_prox, degree=1.5),
            Law(_three_halves, 1.5),
        ),
        "PatchMixture": Family(
            lambda _: _mixture(js.Unknown(0.7)),
            Law(lambda x: _mixture(1.0).energy(x), 1, np.abs, 1),
            is_homogeneous=False,
        ),
    }
