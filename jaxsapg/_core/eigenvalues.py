"""The two ends of the spectrum of a matrix that can only be applied."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import inner, reciprocal, squared_norm
from jaxsapg._core.random import normal

Linear = Callable[[Array], Array]
_LANCZOS_STEPS = 16
# Of a vector's squared norm, what may lie along eigenvalues that are smaller still.
_IGNORED_SHARE = 3e-3
# After k steps of Nesterov's method 2·J₁(k√λ)/(k√λ) is left, which is a tenth at this k√λ.
_FIRST_DIP = 3.3


def largest_eigenvalue(times: Linear, start: Array) -> Scalar:
    """Of a positive semi-definite matrix, by Lanczos's method. It is a little too small."""

    def advance(now: tuple[Array, Array, Scalar], _: None) -> tuple[tuple, tuple[Scalar, Scalar]]:
        before, vector, link = now
        image = times(vector) - link * before
        diagonal = inner(vector, image)
        image = image - diagonal * vector
        link = jnp.sqrt(squared_norm(image))
        return (vector, image * reciprocal(link), link), (diagonal, link)

    first = jnp.zeros_like(start), start * jax.lax.rsqrt(squared_norm(start)), jnp.zeros(())
    _, (diagonal, links) = jax.lax.scan(advance, first, length=_LANCZOS_STEPS)
    return jnp.linalg.eigvalsh(jnp.diag(diagonal) + 2 * jnp.diag(links[:-1], 1))[-1]


def slowest_rate(grad: Linear, x: Array, precondition: Linear, most_steps: ArrayLike) -> Scalar:
    """Roughly the least eigenvalue of the preconditioned Hessian at x, but for 0.3 % of them.

    They must not exceed 1. It comes from how long accelerated descent takes to shrink white noise,
    which is about 3/√rate steps.
    """
    _, hessian_times = jax.linearize(grad, x)
    start = normal(jax.random.key(0), x.shape)
    size = squared_norm(start)

    def is_left(now: tuple[Array, Array, Scalar]) -> Bool[Array, ""]:
        return (squared_norm(now[0]) > _IGNORED_SHARE * size) & (now[2] < most_steps)

    def advance(now: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        vector, before, done = now
        ahead = vector + done / (done + 3) * (vector - before)
        force = hessian_times(ahead)
        # A negative curvature, which momentum would not mend, ends the trial.
        return (ahead - precondition(force)) * (inner(ahead, force) >= 0), vector, done + 1

    _, _, steps = jax.lax.while_loop(is_left, advance, (start, start, jnp.zeros(())))
    return slowest_measurable(steps)


def slowest_measurable(steps: Array) -> Scalar:
    """What `slowest_rate` gives if it takes this many steps."""
    return jnp.minimum((_FIRST_DIP / steps) ** 2, 1)
