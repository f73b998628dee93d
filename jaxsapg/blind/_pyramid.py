"""A picture on scales that shrink by √2, and carrying a kernel from one to the next."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import ndimage
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import Shape, along
from jaxsapg._storage.programs import kept_jit
from jaxsapg.blind._differences import grid_around
from jaxsapg.blind._edges import refined
from jaxsapg.blind._prior import KernelPrior
from jaxsapg.blind._search import searched

# The pyramid starts where the largest kernel spans at most so many pixels.
_COARSEST_SPAN = 4.5
# Grids of fewer pixels cost less to run than to compile, so all smaller scales share one.
_SMALLEST_GRID = 48**2
# Of the usual weight of observed pixels, the share that a pixel of a coarse scale needs.
_OBSERVED = 0.9
# No blur is a fixed point, so the first kernel is one pixel enlarged by this.
_FIRST_WIDTH = 4 / 3


@dataclasses.dataclass(frozen=True)
class Pyramid:
    """Level 0 is the picture itself, whose kernel fits in `window`."""

    y: Array
    mask: Array
    sigma: Array
    window: Shape
    # Whether a kernel's peak is cut off between levels, which undoes a spike within a faint halo.
    is_levelled: bool = False

    @property
    def coarsest(self) -> int:
        return max(math.ceil(2 * math.log2(max(self.window) / _COARSEST_SPAN)), 1)

    def searched(
        self, key: PRNGKeyArray, prior: KernelPrior, kernel: Array | None, first: int, last: int
    ) -> Array:
        """The kernel on the `last` level, from one on the level before the `first`, or none."""
        ratio = self._scale(-1) if kernel is not None else np.full(2, _FIRST_WIDTH)
        found = jnp.ones((1, 1)) if kernel is None else kernel
        for level in range(first, last - 1, -1):
            window, reach = self._window(level), np.array(self.window) // 2 * self._scale(level)
            offsets = np.indices(window).T - np.array(window) // 2
            found = searched(
                jax.random.key_data(jax.random.fold_in(key, level)),
                prior,
                *self._data(level),
                enlarged(_levelled(found) if self.is_levelled else found, ratio, window),
                np.all(abs(offsets) <= np.ceil(reach), -1).T,
            )
            ratio = self._scale(-1)
        return found

    def varied(self, power: float, is_levelled: bool) -> "Pyramid":
        """With the picture raised to a power, from 0 or from its least value if that is below."""
        y, slope = _toned(self.y, self.mask, np.float32(power))
        return Pyramid(y, self.mask, slope * self.sigma, self.window, is_levelled)

    def evidence(self, prior: KernelPrior, kernel: Array, level: int) -> Array:
        y, mask, sigma = self._data(level)
        return refined(prior, y, mask, sigma, y.shape, kernel).evidence

    def _scale(self, level: int) -> np.ndarray:
        return np.where(np.array(self.y.shape) > 1, 2 ** (-level / 2), 1.0)

    def _room(self, level: int) -> np.ndarray:
        """The scale on whose grid a level runs. Pairs share one, so that less is compiled."""
        level = min(level, max(math.ceil(math.log2(self.y.size / _SMALLEST_GRID)), 0))
        return self._scale(level and level - (level - 1) % 2)

    def _window(self, level: int) -> Shape:
        pairs = zip(self.window, self._room(level), strict=True)
        return tuple(2 * math.ceil(n // 2 * share) + 1 for n, share in pairs)

    def _data(self, level: int) -> tuple[Array, Array, Array]:
        scale = self._scale(level)
        grid = grid_around(self._room(level) * self.y.shape, self._window(level))
        y, mask = _reduced(self.y, self.mask, scale, grid)
        return y, mask, self.sigma * math.sqrt(scale.prod())


@kept_jit
def _toned(y: Array, mask: Array, power: Any) -> tuple[Array, Array]:
    """Also the factor on the noise, which is taken to be that on the contrast."""
    toned = mask * (y - jnp.minimum(y.min(), 0)) ** power
    return toned, toned.std(where=mask) / (y.std(where=mask) + 1e-30)


@kept_jit
def _reduced(y: Array, mask: Array, scale: Any, grid: Shape) -> tuple[Array, Array]:
    def resized(field: Array) -> Array:
        return jax.image.scale_and_translate(field, grid, (0, 1), scale, 0 * scale, "cubic")

    weight = resized(mask.astype(y.dtype))
    rows, columns = (
        along(axis, 2, jnp.arange(n) + 0.999 < scale[axis] * y.shape[axis])
        for axis, n in enumerate(grid)
    )
    seen = (weight * jnp.sum(weight) > _OBSERVED * jnp.sum(weight**2)) & rows & columns
    return resized(y) / jnp.where(seen, weight, 1), seen


@kept_jit
def _levelled(kernel: Array) -> Array:
    """No higher than the entry in which its light typically lies."""
    return jnp.minimum(kernel, jnp.sum(kernel**2) / jnp.sum(kernel))


@kept_jit
def enlarged(kernel: Array, ratio: Any, window: Shape) -> Array:
    """With its centroid at the centre, on `ratio` times as many pixels along each axis."""
    own, new = np.indices(kernel.shape), np.indices(window)
    places = [
        (new[a] - window[a] // 2) / ratio[a] + jnp.sum(kernel * own[a]) / jnp.sum(kernel)
        for a in range(2)
    ]
    found = ndimage.map_coordinates(kernel, places, 1) + 1e-30
    return found / jnp.sum(found)
