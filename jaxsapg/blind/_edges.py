"""Refining a kernel by variational Bayes, for a scene of sparse edges and Gaussian texture.

The texture is integrated out exactly, as noise with the kernel's spectrum. The edges are the
scene's differences, each with a variance of its own under Jeffreys' prior, and their posterior is
taken to be independent. So every solve is nearly diagonal, and the kernel is judged by the edges
alone: the texture's spectrum varies too much between scenes to be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxsapg._core.arrays import Shape, abs2, reciprocal, total
from jaxsapg._storage.programs import kept_jit
from jaxsapg.blind._descent import improvement
from jaxsapg.blind._differences import Differences
from jaxsapg.blind._prior import KernelPrior, stepped

# Differences have no curl. Its weight is so many times the data's; an exact constraint would undo
# the diagonal form.
_CURL = 3.0
# An error in the kernel, or a blur that varies, passes this share of the texture's power unblurred.
_MODEL_ERROR = 0.1
SWEEPS = 60


class KernelFit(NamedTuple):
    """A blur that was found.

    Attributes:
        kernel: Non-negative, with sum 1 and its centre at index `n // 2`.
        evidence: A variational bound on log p(y | kernel), in nats for each pixel and up to a
            constant. It compares kernels on one image, and errs in favour of narrow ones.
        change: ‖Δk‖ / ‖k‖ in the last sweep. It has settled if that is well under 0.01.
    """

    kernel: Float[Array, "*window"]
    evidence: Scalar
    change: Scalar


class _State(NamedTuple):
    fit: KernelFit
    # The mean of the differences, with the axes first, and their variance in each cell.
    edges: Array
    variance: Array
    texture: Array


def refined(
    prior: KernelPrior,
    y: Array,
    mask: Array,
    sigma: Array,
    grid: Shape,
    kernel: Array,
    sweeps: int = SWEEPS,
    is_free: bool = True,
) -> KernelFit:
    """Unless the kernel `is_free`, only its evidence is found."""
    flags = np.int32(sweeps), np.bool_(is_free)  # as data, so that one program serves all
    return KernelFit(*_refined(prior, y, mask, sigma, grid, kernel, *flags))


@kept_jit
def _refined(
    prior: KernelPrior,
    y: Array,
    mask: Array,
    sigma: Array,
    grid: Shape,
    kernel: Array,
    sweeps: Array,
    is_free: Array,
) -> tuple:
    data, kernel = Differences.of(y, mask, sigma, grid), kernel.clip(0) / jnp.sum(kernel.clip(0))
    laplacian, count, ndim = data.laplacian, data.count, kernel.ndim
    per_step = jnp.sqrt(reciprocal(laplacian))
    directions = jnp.stack(jnp.broadcast_arrays(*data.steps)) * per_step[None]
    space, is_seen = tuple(range(1, ndim + 1)), data.seen[-1]

    def along_gradient(edges: Array) -> Array:
        """The spectrum of the part that has no curl."""
        return jnp.sum(directions.conj() * jnp.fft.rfftn(edges, axes=space), 0)

    def as_differences(spectrum: Array) -> Array:
        return jnp.fft.irfftn(directions * spectrum[None], data.shape, space)

    def sweep(_: Array, state: _State) -> _State:
        kernel = state.fit.kernel
        blur = data.transfer(kernel)
        passed = abs2(blur) + _MODEL_ERROR
        precision = 1 / (data.variance * laplacian + state.texture * passed)
        fit = abs2(blur) * precision
        curl = _CURL * data.mean(fit)
        diagonal = (data.mean(fit) + (ndim - 1) * curl) / ndim

        squares = total(_between(state.edges[a] ** 2, a, -1) for a in range(ndim)) / ndim
        weight = jax.lax.optimization_barrier(1 / (squares + state.variance + 1e-6))
        weights = jnp.stack([_between(weight, axis, 1) for axis in range(ndim)])
        variance = 1 / (weight + diagonal)

        def misfit(modes: Array) -> Array:
            return data.residual(blur * modes * per_step) * per_step

        modes = along_gradient(state.edges)
        pull = as_differences(blur.conj() * precision * misfit(modes) + curl * modes)
        edges = state.edges + improvement(
            lambda d: as_differences((fit - curl) * along_gradient(d)) + (weights + curl) * d,
            pull - (weights + curl) * state.edges,
            1 / (weights + diagonal),
            lambda a, b: jnp.sum(a * b),
        )

        modes, doubt = along_gradient(edges), jnp.sum(variance * is_seen)
        left = misfit(modes)
        score = precision * (modes.conj() * left - blur * doubt)
        found = stepped(prior, data, kernel, score, precision * (abs2(modes) + doubt))
        found = jnp.where(is_free, found, kernel)
        light = jnp.sum(found)
        unexplained = data.mean(passed * precision**2 * (abs2(left) + abs2(blur) * doubt))
        texture = state.texture * jnp.sqrt(unexplained / (count * data.mean(passed * precision)))

        energy = data.mean(precision * abs2(left) - count * jnp.log(precision) - curl * abs2(modes))
        energy += jnp.sum((weights + curl) * edges**2)
        energy += ndim * jnp.sum(is_seen * jnp.log1p(diagonal / weight))
        change = jnp.linalg.norm((found / light - kernel).ravel()) / jnp.linalg.norm(kernel.ravel())
        return _State(
            KernelFit(found / light, -energy / (2 * count), change),
            light * edges,
            variance,
            jnp.maximum(texture, 1e-6),
        )

    zero = jnp.zeros((), kernel.dtype)
    start = _State(
        KernelFit(kernel, zero, zero), jnp.stack(data.values), jnp.ones_like(is_seen), zero + 0.3
    )
    return tuple(jax.lax.fori_loop(0, sweeps, sweep, start).fit)


def _between(field: Array, axis: int, shift: int) -> Array:
    """From the differences along an axis to the cells that they bound; with shift 1, back."""
    for other in set(range(field.ndim)) - {axis}:
        field = (field + jnp.roll(field, shift, other)) / 2
    return field
