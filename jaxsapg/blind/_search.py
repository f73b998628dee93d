"""Finding a kernel's shape on one scale, by EM with the scene's full posterior covariance.

The scene is a Gaussian field whose precision in each cell of 2×2 pixels follows the size and the
direction of its gradient there. One perturbed solve gives a draw of its error. That covariance is
what makes a wide kernel win over no blur; a diagonal one stays near no blur in about half of all
long shakes. Its kernels are too thick, and `_edges` thins them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import abs2, reciprocal
from jaxsapg._core.random import normal
from jaxsapg._storage.programs import kept_jit
from jaxsapg.blind._descent import improvement
from jaxsapg.blind._differences import Differences
from jaxsapg.blind._orientation import oriented_precision
from jaxsapg.blind._prior import KernelPrior, stepped

_SWEEPS = 40
# The first sweeps only find the scene.
_SETTLING = 2
# A gradient u has the density |u|^−tail. At 1 no scale is preferred, and the spectrum leads the
# kernel away from no blur; above it the edges count, which tell a kernel from its reverse.
_TAILS, _TAIL_RISES = (1.0, 1.25), (0.2, 0.7)
# In pixels, over which one draw gives a variance.
_DRAW_WIDTH = 1.5
# The least variance of a difference, as a share of the mean. It keeps the solves well conditioned.
_FLATTEST = 3e-4
# Aliasing and a blur that varies leave at least this share of a flat part's variance unexplained.
_MODEL_ERROR = 0.1
# EM's curvature counts the scene as known, and Newton's takes its variance into the noise. The
# solves lag behind the kernel, so only this share of the way is stable.
_TOWARD_NEWTON = 0.2


class _State(NamedTuple):
    kernel: Array
    # The spectra of the scene's mean and of one draw of its error.
    mean: Array
    draw: Array
    # E[u₀²], E[u₁²] and E[u₀u₁] in each cell.
    moments: Array
    model_error: Array


@kept_jit
def searched(
    key_data: Array,
    prior: KernelPrior,
    y: Array,
    mask: Array,
    sigma: Array,
    kernel: Array,
    allowed: Array,
) -> Array:
    """A better kernel, for a picture that has its frame. It is 0 where it is not `allowed`."""
    data = Differences.of(y, mask, sigma, y.shape)
    laplacian, count = data.laplacian, data.count
    white = normal(jax.random.wrap_key_data(key_data), (4, *data.shape))
    white_modes = jnp.fft.rfftn(white[0])

    def inner(a: Array, b: Array) -> Array:
        return data.mean(a.real * b.real + a.imag * b.imag)

    def sweep(number: Array, state: _State) -> _State:
        blur = data.transfer(state.kernel)
        precision = 1 / (data.variance * laplacian + state.model_error)
        fit = abs2(blur) * precision * laplacian
        tail = jnp.interp(number / _SWEEPS, jnp.array(_TAIL_RISES), jnp.array(_TAILS))
        weights = tail * oriented_precision(data, state.moments, _FLATTEST)
        size = (weights[0] + weights[1]) / 2
        typical = jnp.exp(jnp.mean(jnp.log(size)))
        preconditioner = reciprocal(fit + typical * laplacian)

        def roughening(x: Array) -> Array:
            down, across, twist = _cells(data.field(x))
            a, b, c = weights
            parts = a * down + c * across, b * across + c * down, (a + b) * twist
            return jnp.fft.rfftn(_cells_adjoint(*parts))

        def improved(x: Array, pull: Array) -> Array:
            left = pull - roughening(x)
            return x + improvement(lambda d: fit * d + roughening(d), left, preconditioner, inner)

        pull = blur.conj() * precision * data.residual(blur * state.mean)
        kick = blur.conj() * jnp.sqrt(precision * laplacian) * white_modes
        kick += jnp.fft.rfftn(_prior_noise(weights, white[1:])) - fit * state.draw
        # One after the other, they share their compiled code.
        mean, draw = jax.lax.map(
            lambda pair: improved(*pair),
            (jnp.stack([state.mean, state.draw]), jnp.stack([pull, kick])),
        )

        left, moved = data.residual(blur * mean), data.residual(blur * draw, 0.0)
        score = precision * (mean.conj() * left + draw.conj() * moved)
        flat = count / (jnp.sum(size * data.seen[1]) + 1e-20)
        curvature = laplacian / (1 / precision + _TOWARD_NEWTON * flat * abs2(blur))
        information = curvature * (abs2(mean) + abs2(draw))
        found = stepped(prior, data, state.kernel, score, information, allowed)
        found = jnp.where(number < _SETTLING, state.kernel, found)
        light = jnp.sum(found)

        misfit = (abs2(left) + abs2(moved)) * reciprocal(laplacian)
        ratio = data.mean(precision**2 * misfit) / (count * data.mean(precision))
        model_error = jnp.clip(ratio * state.model_error, _MODEL_ERROR * flat, 1)
        spread = data.smoothed(_moments(data.field(draw)), _DRAW_WIDTH)
        moments = _moments(data.field(mean)) + spread
        return _State(found / light, light * mean, draw, moments, model_error)

    image = data.divergence(data.values) * reciprocal(laplacian)
    even = jnp.ones((3, *data.shape), kernel.dtype).at[2].set(0)
    start = _State(kernel, image, 0 * image, even, jnp.asarray(0.03, kernel.dtype))
    return jax.lax.fori_loop(0, _SWEEPS, sweep, start).kernel


def _cells(x: Array) -> tuple[Array, Array, Array]:
    """In each cell the mean difference down and across, and half the gap between each pair."""
    # Without the barriers XLA repeats each stencil within the next, which takes ten times as long.
    x = jax.lax.optimization_barrier(jnp.pad(x, (0, 1), "wrap"))
    a, b, c, d = x[:-1, :-1], x[:-1, 1:], x[1:, :-1], x[1:, 1:]
    return (c + d - a - b) / 2, (b + d - a - c) / 2, (a + d - b - c) / 2


def _cells_adjoint(*parts: Array) -> Array:
    padded = (jnp.pad(each, (1, 0), "wrap") for each in jax.lax.optimization_barrier(parts))
    down, across, twist = jax.lax.optimization_barrier(tuple(padded))
    upper = (twist - down - across)[1:, 1:] + (across - down - twist)[1:, :-1]
    return (upper + (twist + down + across)[:-1, :-1] + (down - across - twist)[:-1, 1:]) / 2


def _moments(x: Array) -> Array:
    down, across, twist = _cells(x)
    return jnp.stack([down**2 + twist**2, across**2 + twist**2, down * across])


def _prior_noise(weights: Array, white: Array) -> Array:
    """A draw whose covariance is the prior's precision."""
    a, b, c = weights
    down, across = jnp.sqrt(a) * white[0], c * jax.lax.rsqrt(a) * white[0]
    across += jnp.sqrt(b - c**2 / a) * white[1]
    return _cells_adjoint(down, across, jnp.sqrt(a + b) * white[2])
