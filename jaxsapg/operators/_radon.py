"""Parallel-beam tomography."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsapg._core.arrays import total
from jaxsapg._core.host import xp
from jaxsapg._core.unknown import Unknown
from jaxsapg.operators._projection import Projection, slice_shape


class Radon(Projection):
    """The Radon transform of parallel-beam tomography.

    Integrals along parallel lines, in pixels, with shape (..., detectors, views). A view at the
    angle φ sees the pixel (r, c), counted from index `n // 2`, at the offset c·cos φ − r·sin φ.
    That is the layout of `skimage.transform.radon(x, angles, circle=False)`; for its `circle=True`,
    pass the width of x as `detectors`.

    Each view shears the picture by linear interpolation, sums its rows or columns, and reads that
    profile at the detectors by cubic interpolation. `rough_inverse` is filtered back projection.

    Args:
        shape: The shape of x. Leading axes hold slices, which are projected apart.
        angles: In degrees.
        detectors: Their number. Default: enough to span the diagonal of a slice.
        spacing: The distance between detectors, in pixels.
        centre: The detector index on which the axis of rotation falls. Default: `detectors // 2`.
            An `Unknown` should start within a few detectors, as from `scanners.centre_of_rotation`.
    """

    def __init__(
        self,
        shape: Iterable[int],
        angles: ArrayLike,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        centre: float | Unknown | None = None,
    ):
        super().__init__(shape, angles, detectors, spacing, centre, math.hypot(*slice_shape(shape)))

    def _project(self, x: Array) -> Array:
        shears = self._shears()
        views = jnp.concatenate([shear.project(x) for shear in shears])
        return views[np.argsort(np.concatenate([shear.views for shear in shears]))].T

    def adjoint(self, y: Array) -> Array:
        def of_slice(one: Array) -> Array:
            return total(shear.spread(one.T[shear.views]) for shear in self._shears())

        return jnp.vectorize(of_slice, signature="(d,v)->(r,c)")(y)

    def _shears(self) -> list["_Shear"]:
        """One for the views whose rays cross every row, and one for the others."""
        radians, (rows, columns) = np.radians(self.angles), self.shape[-2:]
        cos, sin = np.cos(radians), np.sin(radians)
        steep = np.abs(cos) >= np.abs(sin)
        groups = (False, steep, cos, sin, rows, columns), (True, ~steep, -sin, -cos, columns, rows)
        return [
            _Shear.of(
                flip, np.flatnonzero(own), across[own], down[own], lines, width, self._offsets
            )
            for flip, own, across, down, lines, width in groups
            if own.any()
        ]


class _Shear(NamedTuple):
    """Views that see entry u of line j, both from the middle, at u·across − j·down."""

    is_transposed: bool
    views: Int[np.ndarray, " views"]
    width: int
    margin: int
    shifts: Float[np.ndarray, "views lines"]
    taps: Int[np.ndarray, "views detectors 4"]
    weights: Float[Array, "views detectors 4"]

    @staticmethod
    def of(
        is_transposed: bool,
        views: np.ndarray,
        across: np.ndarray,
        down: np.ndarray,
        lines: int,
        width: int,
        offsets: np.ndarray,
    ) -> "_Shear":
        shifts = np.outer(down / across, np.arange(lines) - lines // 2)
        margin = math.ceil(np.abs(shifts).max()) + 1
        places = offsets[None] / across[:, None] + width // 2 + margin
        taps = xp.floor(places).astype(int)[..., None] + np.arange(-1, 3)[None, None]
        gap = abs(places[..., None] - taps)
        cubic = xp.where(gap < 1, (1.5 * gap - 2.5) * gap**2 + 1, (gap - 1) * (2 - gap) ** 2 / -2)
        length = width + 2 * margin
        weights = cubic * ((taps >= 0) & (taps < length)) / np.abs(across)[:, None, None]
        taps = taps.clip(0, length - 1) + length * np.arange(len(views))[:, None, None]
        return _Shear(
            is_transposed, views, width, margin, shifts, taps, jnp.asarray(weights, float)
        )

    def project(self, x: Array) -> Array:
        lines = jnp.pad(x.T if self.is_transposed else x, [(0, 0), (2 * self.margin,) * 2])
        profiles = _shifted_sums(lines, self.margin + self.shifts, self.width + 2 * self.margin)
        return jnp.sum(profiles.ravel()[self.taps] * self.weights, -1)

    def spread(self, y: Array) -> Array:
        blank = jnp.zeros(len(y) * (self.width + 2 * self.margin), y.dtype)
        profiles = blank.at[self.taps].add(y[..., None] * self.weights).reshape(len(y), -1)
        lines = _shifted_sums(profiles, self.margin - self.shifts.T, self.width)
        return lines.T if self.is_transposed else lines


def _shifted_sums(rows: Array, shifts: Float[np.ndarray, "sums rows"], length: int) -> Array:
    """Σⱼ rows[j, shifts[k, j] + i], interpolated linearly.

    Cutting whole runs and adding them by a product is five times faster on CPU than gathering.
    """

    def cut(row: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice(row, (start,), (length + 1,), allow_negative_indices=False)

    def one_sum(shift: tuple[Array, Array]) -> Array:
        runs, share = jax.vmap(cut)(rows, shift[0]), shift[1]
        near, far = (jnp.matmul(weight, runs, precision="highest") for weight in (1 - share, share))
        return near[:-1] + far[1:]

    whole, fraction = np.divmod(shifts, 1)
    return jax.lax.map(one_sum, (whole.astype(np.int32), jnp.asarray(fraction, float)))
