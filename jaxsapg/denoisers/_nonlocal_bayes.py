"""Non-local Bayes (Lebrun, Buades and Morel, 2013), for noise of any level and correlation.

A group mostly has fewer members than a patch has values, so the filter is computed among the m
members: (Y·Xᵀ)(X·Xᵀ + m·I)⁻¹·X, for centred and whitened data Y and estimates X.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import as_float, full_precision
from jaxsapg._core.compiling import jit
from jaxsapg._core.host import xp
from jaxsapg._core.observed import real_array
from jaxsapg._core.patches import (
    LEAST_NOISE_POWER,
    Picture,
    Tiling,
    added_at,
    channels_last,
    patch_sides,
    values_at,
)
from jaxsapg._core.spectra import cosine_basis, matrix_function
from jaxsapg.denoisers._noisy import AnyNoise, Noisy

# A power of two, which `_inverse` halves down to the size that it sweeps.
_MEMBERS, _LARGEST_SWEPT = 32, 8
# A tile of this many stays in the cache.
_GROUPS_PER_TILE = 36
# Of a group's energy. It keeps the inverse within what float32 can do.
_LEAST_RIDGE = 1e-4


def nonlocal_bayes(
    y: ArrayLike,
    noise: AnyNoise,
    guess: ArrayLike,
    *,
    channel_axis: int | None = None,
    pixels: int = 36,
    stride: float = 0.8,
    nearby: int = 361,
    raw: float = 0.3,
) -> Float[Any, "..."]:
    """The image denoised by a Wiener filter on each group of 32 similar patches.

    The groups and their covariances come from a first estimate, which an image of fewer than 256
    pixels gets back as it is.

    Args:
        y: The noisy image.
        noise: Its noise.
        guess: The first estimate, as from `mixture_filter`.
        channel_axis: The axis of colours or channels, if there is one. Default: a detector's.
        pixels: The size of a patch in a grey picture. With channels it is smaller.
        stride: The distance between groups, as a share of a patch's side.
        nearby: How many patches are searched for each group.
        raw: The share of y in the picture on which patches are compared. Without it a group
            shares the flaws of the guess.
    """
    noisy, first = Noisy.of(y, noise, channel_axis), real_array("the guess", guess)
    if first.shape != np.shape(y):
        raise ValueError(f"the guess has shape {first.shape} but the image has {np.shape(y)}")
    if math.prod(noisy.y.shape[:-1]) < 8 * _MEMBERS:
        return first

    @full_precision
    def filtered(part: Noisy, known: Picture) -> Picture:
        *extent, channels = part.y.shape
        sides = patch_sides(pixels, extent, channels)
        strides = tuple(max(round(stride * side), 1) for side in sides)
        tiling = Tiling.of(part.y.shape, sides, strides, _GROUPS_PER_TILE, nearby)
        cosines = functools.reduce(np.kron, map(cosine_basis, (*sides, channels)))
        precision, powers = None, np.ones(len(cosines))
        if (matrix := part.patch_correlation(sides)) is not None:
            precision = matrix_function(matrix, -1, LEAST_NOISE_POWER)
            powers = xp.maximum(xp.sum(cosines * (matrix @ cosines), 0), LEAST_NOISE_POWER)
        fixed = jax.tree.map(as_float, _Noise(precision, cosines, powers))
        # In these units float32 suffices.
        origin, unit = part.y.mean(), part.std.mean()
        data, known = (part.y - origin) / unit, (known - origin) / unit
        fields = (
            data,
            known,
            known + raw * (data - known),
            xp.broadcast_to(part.std / unit, data.shape),
        )
        kernel = Partial(functools.partial(_filtered_tile, tiling), fixed)
        return origin + unit * tiling.averaged(kernel, *fields)

    last = channels_last(first, noisy.channel_axis)
    return noisy.laid_out(
        [filtered(noisy.only(own), last[..., own]) for own in noisy.channel_sets()]
    )


class _Noise(NamedTuple):
    precision: np.ndarray | None
    cosines: np.ndarray
    # Along each of the cosines.
    powers: np.ndarray


@functools.partial(jit, static_argnums=0)
@full_precision
def _filtered_tile(
    tiling: Tiling,
    noise: _Noise,
    inside: Array,
    y: Array,
    guess: Array,
    guide: Array,
    sigma: Array,
) -> Array:
    members, offsets = _members(tiling, inside, guide), tiling.offsets
    powers = values_at(sigma, members, np.arange(tiling.channels)) ** 2
    scale = jnp.tile(jnp.sqrt(powers.mean(1, keepdims=True)), math.prod(tiling.sides))
    data, known = (values_at(field, members, offsets) / scale for field in (y, guess))
    data_mean, known_mean = data.mean(1, keepdims=True), known.mean(1, keepdims=True)
    data, known = data - data_mean, known - known_mean

    energy = (known_mean @ noise.cosines) ** 2
    gains = energy / (energy + noise.powers[None, None] / _MEMBERS)
    mean = (data_mean @ noise.cosines * gains.at[..., : tiling.channels].set(1)) @ noise.cosines.T

    weighted = known if noise.precision is None else known @ noise.precision
    products = known @ weighted.mT
    damping = _MEMBERS + _LEAST_RIDGE * jnp.trace(products, 0, 1, 2)[:, None, None]
    inverse = _inverse(products + damping * jnp.eye(_MEMBERS)[None])
    mixing = data @ weighted.mT @ inverse
    sums = added_at(y.shape, members, offsets, scale * (mean + mixing @ known))
    return jnp.stack([sums, _coverage(tiling, members)])


def _members(tiling: Tiling, inside: Array, guide: Array) -> Array:
    """The centres of the patches that are most like each one of the lattice, itself among them."""
    reach, shifts = (*tiling.reach, 0), tiling.shifts
    core = tuple(n - 2 * r for n, r in zip(guide.shape, reach, strict=True))
    starts = np.array(list(np.ndindex(*(2 * r + 1 for r in reach))))
    shifted = jax.vmap(lambda start: jax.lax.dynamic_slice(guide, start, core))(starts)
    sums = jnp.sum((shifted - shifted[None, len(starts) // 2]) ** 2, -1)
    for axis in reversed(range(len(tiling.sides))):
        corners = tiling.strides[axis] * np.arange(tiling.counts[axis])
        within = np.arange(core[axis])[:, None] - corners
        boxes = jnp.asarray((within >= 0) & (within < tiling.sides[axis]), sums.dtype)
        sums = jnp.moveaxis(jnp.tensordot(sums, boxes, 1), -1, 0)
    nearby = jnp.asarray(tiling.centres)[:, None] + shifts[None]
    # Mirror images beyond the border repeat the noise, so they come last.
    distances = jnp.where(inside.ravel()[nearby] > 0, sums.reshape(nearby.shape), jnp.inf)
    nearest = jax.lax.top_k(-jnp.where(shifts[None] == 0, -1, distances), _MEMBERS)[1]
    return jnp.take_along_axis(nearby, nearest, 1)


def _coverage(tiling: Tiling, members: Array) -> Array:
    """How many of the members hold each value of a tile."""
    hits = jnp.zeros(math.prod(tiling.shape)).at[members].add(1).reshape(tiling.shape)
    window = (*tiling.sides, 1)
    padding = [((n - 1) // 2, n // 2) for n in window]
    counts = jax.lax.reduce_window(hits[..., :1], 0.0, jax.lax.add, window, None, padding)
    return jnp.broadcast_to(counts, tiling.shape)


def _inverse(matrices: Float[Array, "groups n n"]) -> Float[Array, "groups n n"]:
    """Of positive definite matrices, by halves and then by sweeps. LAPACK is slower on these."""
    size = matrices.shape[-1]
    if size > _LARGEST_SWEPT:
        half = size // 2
        first = _inverse(matrices[:, :half, :half])
        link = first @ matrices[:, :half, half:]
        last = _inverse(matrices[:, half:, half:] - matrices[:, half:, :half] @ link)
        corner = -link @ last
        return jnp.block([[first - corner @ link.mT, corner], [corner.mT, last]])

    def sweep(index: Array, now: Array) -> Array:
        own = (jnp.arange(size) == index)[None]
        row = jax.lax.dynamic_index_in_dim(now, index, 1, keepdims=False)
        pivot, edge = jax.lax.dynamic_index_in_dim(row, index, 1), jnp.where(own, -1, row)
        others = jnp.where(own[:, None] | own[..., None], 0, now)
        return others - edge[..., None] * (edge / pivot)[:, None]

    return -jax.lax.fori_loop(0, size, sweep, matrices)
