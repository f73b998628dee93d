"""Fan-beam tomography."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsapg._core.host import xp
from jaxsapg._core.unknown import Unknown
from jaxsapg.operators._projection import Projection, slice_shape

_LINES_AT_ONCE = 4
# With more rays through a pixel, as near the source, scattering each ray is the quicker adjoint.
_MOST_RAYS = 12


class FanBeam(Projection):
    """The projection of fan-beam tomography.

    Integrals from a point source to a flat row of detectors, in pixels, by Joseph's method. Angles,
    offsets and layout are those of `Radon`, which this approaches as the source recedes. At 0° the
    source lies above the first row. It is several times slower than `Radon`.

    Args:
        shape: The shape of x. Leading axes hold slices, which are projected apart.
        angles: In degrees.
        source_distance: From the source to the axis of rotation, in pixels.
        detector_distance: From that axis on to the detectors, in pixels.
        detectors: Their number. Default: enough to see all of a slice.
        spacing: The distance between detectors, in pixels. Default: the magnification, so that
            the rays are one pixel apart at the axis.
        centre: The detector index on which that axis falls, or an `Unknown`. Default:
            `detectors // 2`.
    """

    source_distance: float = eqx.field(static=True)
    detector_distance: float = eqx.field(static=True)

    def __init__(
        self,
        shape: Iterable[int],
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float = 0.0,
        *,
        detectors: int | None = None,
        spacing: float | None = None,
        centre: float | Unknown | None = None,
    ):
        self.source_distance, self.detector_distance = map(
            float, (source_distance, detector_distance)
        )
        radius, length = math.hypot(*slice_shape(shape)) / 2, source_distance + detector_distance
        if not (radius < source_distance < math.inf and 0 <= detector_distance < math.inf):
            raise ValueError(
                f"the source must lie outside the picture, more than {radius:.4g} pixels from its "
                f"middle, and the detectors beyond the axis; got {source_distance} and "
                f"{detector_distance}. Divide the distances by the size of a pixel"
            )
        span = 2 * length * math.tan(math.asin(radius / source_distance))
        spacing = length / source_distance if spacing is None else spacing
        super().__init__(shape, angles, detectors, spacing, centre, span)

    def _project(self, x: Array) -> Array:
        side = max(x.shape)
        square = jnp.pad(x, [(side // 2 - n // 2, side - side // 2 - n + n // 2) for n in x.shape])
        # Line j holds row j and then column j, each between zeros.
        lines = jnp.hstack([jnp.pad(each, [(0, 0), (1, 2)]) for each in (square, square.T)])
        first, slope, length, is_flat = self._rays(side)
        origin = jnp.asarray(is_flat * (side + 3), jnp.int32)

        def crossed(sums: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
            number, values = line
            place = jnp.clip(first + number * slope + 1, 0, side + 1)
            index = place.astype(jnp.int32)
            near, far = (_at(values, origin + index + step) for step in (0, 1))
            return sums + near + (place - index) * (far - near), None

        numbered = jnp.arange(side, dtype=float), lines
        sums, _ = jax.lax.scan(crossed, jnp.zeros_like(first), numbered, unroll=_LINES_AT_ONCE)
        return sums * length

    def adjoint(self, y: Array) -> Array:
        if (count := self._rays_per_pixel()) > _MOST_RAYS:
            return super().adjoint(y)
        return jnp.vectorize(lambda one: self._spread(one, count), signature="(d,v)->(r,c)")(y)

    def _spread(self, y: Array, count: int) -> Array:
        """Each pixel gathers from the rays beside it, since XLA on CPU scatters far more slowly.

        At a depth L from the source and a distance a from the central ray, it has the weight
        (m − |a − L·t|)₊·√(1 + t²) / m² in the ray of slope t, whose longer step along an axis is m.
        """
        pitch = self.spacing / (self.source_distance + self.detector_distance)
        down, across = (jnp.asarray(each, float) for each in self._pixels())
        turns = [jnp.asarray(f(np.radians(self.angles)), float) for f in (np.cos, np.sin)]

        def add_view(x: Array, view: tuple[Array, ...]) -> tuple[Array, None]:
            values, cos, sin = view
            aside, depth = self._seen_from(down, across, cos, sin)
            first = jnp.ceil(aside / (depth * pitch) + self.centre - count / 2)
            first = jnp.clip(first, -count, self.detectors)
            for tap in range(count):
                slope = (first + tap - self.centre) * pitch
                weight = _longer_step(slope, cos, sin) - jnp.abs(aside - depth * slope)
                x += jnp.maximum(weight, 0) * _at(values, _as_index(first + count) + tap)
            return x, None

        slopes = ((jnp.arange(self.detectors) - self.centre) * pitch)[None]
        steps = _longer_step(slopes, *(each[:, None] for each in turns))
        views = jnp.pad(y.T * jnp.hypot(1.0, slopes) / steps**2, [(0, 0), (count, count)])
        blank = jnp.zeros(self.shape[-2:], views.dtype)
        return jax.lax.scan(add_view, blank, (views, *turns))[0]

    def _pixels(self) -> list[np.ndarray]:
        """Their rows and columns, from the axis of rotation."""
        return list(np.ix_(*(np.arange(n) - n // 2 for n in self.shape[-2:])))

    def _seen_from(self, down: Any, across: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
        """A point's distance from the central ray of a view, and its depth along that."""
        return across * cos - down * sin, self.source_distance + across * sin + down * cos

    def _rays_per_pixel(self) -> int:
        """The most that can meet one in a view. They are closest where they enter the picture."""
        down, across = np.broadcast_arrays(*self._pixels())
        down, across = (np.r_[a[0], a[-1], a[:, 0], a[:, -1]][:, None] for a in (down, across))
        cos, sin = np.cos(np.radians(self.angles)), np.sin(np.radians(self.angles))
        aside, depth = self._seen_from(down, across, cos, sin)
        step = _longer_step(aside / depth, cos, sin)
        reach = step / np.maximum(depth - 1, 1e-6) * (self.source_distance + self.detector_distance)
        return math.ceil(2 * reach.max() / self.spacing)

    def _rays(self, side: int) -> tuple[Array, Array, Array, np.ndarray]:
        """Where each meets line 0, its move and its length per line, and if those are columns."""
        fan = xp.arctan(self._offsets / (self.source_distance + self.detector_distance))[:, None]
        turn, offset = np.radians(self.angles)[None] + fan, self.source_distance * xp.sin(fan)
        is_flat = xp.abs(xp.cos(turn)) < xp.abs(xp.sin(turn))
        across = xp.where(is_flat, -xp.sin(turn), xp.cos(turn))
        slope = xp.where(is_flat, -xp.cos(turn), xp.sin(turn)) / across
        first = offset / across + side // 2 * (1 - slope)
        first, slope, length = (jnp.asarray(v, float) for v in (first, slope, 1 / xp.abs(across)))
        return first, slope, length, is_flat


def _longer_step(slope: Any, cos: Any, sin: Any) -> Any:
    """In rows or columns, for one step in depth along the ray of this slope."""
    return xp.maximum(abs(cos - slope * sin), abs(sin + slope * cos))


def _at(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _as_index(whole: Array) -> Array:
    """From 2²³ on, a float's low bits count in ones. XLA's own cast is not vectorised on CPU."""
    shifted = jax.lax.stop_gradient(whole).astype(jnp.float32) + 2.0**23
    return jax.lax.bitcast_convert_type(shifted, jnp.int32) & (2**23 - 1)
