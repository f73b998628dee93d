"""A blur that changes across the field."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsapg._core.arrays import Shape, as_shape, reciprocal
from jaxsapg._core.checks import check_finite
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, start_of
from jaxsapg.operators._base import Operator


class VaryingBlur(Operator):
    """A blur that varies across the picture.

    Ax = Σₖ psfsₖ ∗ (wₖ·x): each pixel spreads by a PSF interpolated linearly from a grid. The wₖ
    are tents about the nodes of the grid, with sum 1. Indices wrap as in `Convolution`, which this
    equals if all the PSFs do. Each tent is blurred in a tile of its own, so a finer grid costs no
    more; on CPU, it is about 25 times slower than one PSF.

    Args:
        psfs: With the axes of the grid and then those of a PSF, such as (3, 3, 15, 15), each
            centred at index `n // 2`; or an `Unknown` with such a start.
        shape: The shape of x, with 1 to 3 axes.
        nodes: For each axis, the rising pixel positions of the grid. Beyond them the PSF stays the
            same. Default: evenly spaced from the first pixel to the last.
    """

    psfs: Parameter
    shape: Shape = eqx.field(static=True)
    nodes: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        psfs: ArrayLike | Unknown,
        shape: int | Iterable[int],
        *,
        nodes: Iterable[Iterable[float]] | None = None,
    ):
        self.psfs, self.shape = array_parameter("psfs", psfs), as_shape(shape)
        given, ndim = start_of(self.psfs).shape, len(self.shape)
        if not 1 <= ndim <= 3 or len(given) != 2 * ndim or 0 in given:
            raise ValueError(
                f"psfs of shape {given} do not suit an x of shape {self.shape}; for a picture they "
                "need the shape (grid rows, grid columns, rows, columns)"
            )
        check_finite("psfs", start_of(self.psfs))
        if nodes is None:
            nodes = (np.linspace(0, n - 1, k) for n, k in zip(self.shape, given, strict=False))
        self.nodes = tuple(tuple(map(float, places)) for places in nodes)
        is_rising = all(np.all(np.diff(places) > 0) for places in self.nodes)
        if tuple(map(len, self.nodes)) != given[:ndim] or not is_rising:
            raise ValueError(f"nodes must be rising positions, {given[:ndim]} of them by axis")

    @property
    def output_shape(self) -> Shape:
        return self.shape

    def __call__(self, x: Array) -> Array:
        ndim, widths = len(self.shape), self.psfs.shape[len(self.shape) :]
        tents = [_tents(*each) for each in zip(self.nodes, self.shape, widths, strict=True)]
        # Each axis becomes two: the node, and the place within its tile.
        for axis, (pixels, weights) in reversed(list(enumerate(tents))):
            x = jnp.take(x, pixels, axis, mode="clip")
            x = x * weights.reshape((1,) * axis + weights.shape + (1,) * (x.ndim - axis - 2))
        order = [*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)]
        tiles, axes = x.transpose(order), tuple(range(ndim, 2 * ndim))
        size = tiles.shape[ndim:]
        spectra = jnp.fft.rfftn(tiles, axes=axes) * jnp.fft.rfftn(self.psfs, size, axes)
        x = jnp.fft.irfftn(spectra, size, axes).transpose(np.argsort(order).tolist())
        for axis, (pixels, _) in enumerate(tents):
            blank = jnp.zeros((*self.shape[: axis + 1], *x.shape[axis + 2 :]), x.dtype)
            places = (pixels - widths[axis] // 2) % self.shape[axis]
            x = blank.at[(slice(None),) * axis + (places,)].add(x)
        return x

    def rough_inverse(self, y: Array) -> Array:
        gain = self(jnp.ones(self.shape))
        return y * jnp.mean(gain) * reciprocal(jnp.mean(gain**2))


def _tents(
    nodes: tuple[float, ...], length: int, width: int
) -> tuple[Int[np.ndarray, "nodes tile"], Float[Array, "nodes tile"]]:
    """Along one axis, the pixels of each node's tile and their weights, with room for the blur."""
    from scipy.fft import next_fast_len

    weights = np.stack([np.interp(np.arange(length), nodes, unit) for unit in np.eye(len(nodes))])
    size = next_fast_len(int(np.count_nonzero(weights, 1).max()) + width - 1, real=True)
    pixels = np.argmax(weights > 0, 1)[:, None] + np.arange(size)[None]
    inside = np.take_along_axis(np.pad(weights, [(0, 0), (0, size)]), pixels, 1)
    return pixels % length, jnp.asarray(inside, float)
