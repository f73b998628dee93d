"""Fan-beam tomography."""

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsapg._core.host import xp
from jaxsapg._core.unknown import Unknown
from jaxsapg.operators._projection import Projection, slice_shape

_LINES_AT_ONCE = 4


class FanBeam(Projection):
    """Integrals from a point source to a flat row of detectors, in pixels, by Joseph's method.

    Angles, offsets and layout are those of `Radon`, which this approaches as the source recedes.
    At 0° the source lies above the first row. It is several times slower than `Radon`.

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
            near, far = (
                values.at[origin + index + step].get(mode="promise_in_bounds") for step in (0, 1)
            )
            return sums + near + (place - index) * (far - near), None

        numbered = jnp.arange(side, dtype=float), lines
        sums, _ = jax.lax.scan(crossed, jnp.zeros_like(first), numbered, unroll=_LINES_AT_ONCE)
        return sums * length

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
