"""Refining a kernel by variational Bayes, for a scene of sparse edges and Gaussian texture.

The texture is integrated out exactly, as noise with the kernel's spectrum. The edges are the
scene's differences, each with a variance of its own under Jeffreys' prior, and their posterior is
taken to be independent. So every solve is nearly diagonal, and the kernel is judged by the edges
alone: the texture's spectrum varies too much between scenes to be trusted.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxsapg._core.arrays import Shape, abs2, inner, length, reciprocal, total
from jaxsapg._core.printing import call_text
from jaxsapg._storage.programs import kept_jit
from jaxsapg.blind._descent import improvement
from jaxsapg.blind._differences import Differences
from jaxsapg.blind._orientation import oriented_precision
from jaxsapg.blind._prior import KernelPrior, stepped

# Differences have no curl. Its weight is so many times the data's; an exact constraint would undo
# the diagonal form.
_CURL = 3.0
# An error in the kernel, or a blur that varies, passes this share of the texture's power unblurred.
_MODEL_ERROR = 0.1
# Of a difference, as a share of the mean: what single precision can still tell from 0.
_LEAST_VARIANCE = 1e-6
SWEEPS = 60


class KernelFit(NamedTuple):
    """A blur that was found.

    Attributes:
        kernel: Non-negative, with sum 1 and its centre at index `n // 2`.
        evidence: A variational estimate of log p(y | kernel), in nats for each pixel and up to a
            constant. It compares kernels on one image.
        change: ‖Δk‖ / ‖k‖ in the last sweep. It has settled if that is well under 0.01.
        agreement: After a search, the correlation of the best try with the one that is most like
            it. Below 0.85 or so no other try confirms the kernel. It is 1 after `refine` alone.
    """

    kernel: Float[Array, "*window"]
    evidence: Scalar
    change: Scalar
    agreement: Scalar

    def __repr__(self) -> str:
        return call_text(self)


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

        cells = (_oriented if ndim == 2 else _isotropic)(
            data, state.edges, state.variance, diagonal
        )
        weights = curl + jnp.stack([_between(cells.weights[a], a, 1) for a in range(ndim)])

        def pressure(edges: Array) -> Array:
            if cells.shear is None:
                return weights * edges
            across = (cells.shear * _between(edges[a], a, -1) for a in (1, 0))
            return weights * edges + jnp.stack([_between(v, a, 1) for a, v in enumerate(across)])

        def misfit(modes: Array) -> Array:
            return data.residual(blur * modes * per_step) * per_step

        modes = along_gradient(state.edges)
        pull = as_differences(blur.conj() * precision * misfit(modes) + curl * modes)
        edges = state.edges + improvement(
            lambda d: as_differences((fit - curl) * along_gradient(d)) + pressure(d),
            pull - pressure(state.edges),
            1 / (weights - curl + diagonal),
            inner,
        )

        modes, sums = along_gradient(edges), jnp.sum(cells.variance * is_seen[None], space)
        left, doubt = misfit(modes), total(sums[a] * abs2(directions[a]) for a in range(ndim))
        if cells.shear is not None:
            signs = jnp.sign(data.steps[0].imag)
            doubt += 2 * sums[2] * signs * abs(directions[0] * directions[1])
        score = precision * (modes.conj() * left - blur * doubt)
        information = precision * (abs2(modes) + doubt)
        found = jax.lax.cond(
            is_free, lambda: stepped(prior, data, kernel, score, information), lambda: kernel
        )
        light = jnp.sum(found)
        unexplained = data.mean(passed * precision**2 * (abs2(left) + abs2(blur) * doubt))
        texture = state.texture * jnp.sqrt(unexplained / (count * data.mean(passed * precision)))

        energy = data.mean(precision * abs2(left) - count * jnp.log(precision) - curl * abs2(modes))
        # A cell has a difference along each axis, but the scene has only one value there.
        energy += jnp.sum(edges * pressure(edges)) + jnp.sum(is_seen * cells.cost) / ndim
        change = length(found / light - kernel) / length(kernel)
        return _State(
            KernelFit(found / light, -energy / (2 * count), change, state.fit.agreement),
            light * edges,
            cells.variance,
            jnp.maximum(texture, 1e-6),
        )

    zero = jnp.zeros((), kernel.dtype)
    even = jnp.zeros((ndim + (ndim == 2), *data.shape), kernel.dtype).at[:ndim].set(1)
    start = _State(
        KernelFit(kernel, zero, zero, zero + 1), jnp.stack(data.values), even, zero + 0.3
    )
    return tuple(jax.lax.fori_loop(0, sweeps, sweep, start).fit)


class _Cells(NamedTuple):
    """The prior's precision along each axis and between two, and what follows from it."""

    weights: Array
    shear: Array | None
    # The posterior's variances, and in a picture their covariance.
    variance: Array
    # The logarithm of the determinant by which the data have narrowed the prior.
    cost: Array


def _isotropic(data: Differences, edges: Array, variance: Array, known: Array) -> _Cells:
    """`known` is the precision that the data give to each difference."""
    ndim = len(edges)
    squares = total(_between(edges[a] ** 2, a, -1) for a in range(ndim)) / ndim
    weight = jax.lax.optimization_barrier(1 / (squares + variance[0] + _LEAST_VARIANCE))
    weights = jnp.stack([weight] * ndim)
    return _Cells(weights, None, 1 / (weights + known), ndim * jnp.log1p(known / weight))


def _oriented(data: Differences, edges: Array, variance: Array, known: Array) -> _Cells:
    squares = [_between(edges[a] ** 2, a, -1) for a in range(2)]
    moments = jnp.stack([*squares, _between(edges[0], 0, -1) * _between(edges[1], 1, -1)])
    a, b, c = weights = 2 * oriented_precision(data, moments + variance, _LEAST_VARIANCE)
    determinant = (a + known) * (b + known) - c**2
    inverse = jnp.stack([b + known, a + known, -c]) / determinant[None]
    return _Cells(weights[:2], c, inverse, jnp.log(determinant / (a * b - c**2)))


def _between(field: Array, axis: int, shift: int) -> Array:
    """From the differences along an axis to the cells that they bound; with shift 1, back."""
    for other in set(range(field.ndim)) - {axis}:
        field = (field + jnp.roll(field, shift, other)) / 2
    return field
