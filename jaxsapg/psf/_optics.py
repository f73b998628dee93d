"""Point spread functions of lenses with no aberration, from the theory of diffraction.

The integral is our own, since `psfmodels` is compiled and under the GPL, and would make the
commonest case need an extra.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape, as_shape, total
from jaxsapg._core.checks import check_positive

# The first zero of 2·J₁(v)/v.
_FIRST_ZERO = 3.8317059702
# In radii of the Airy disk.
_AIRY_REACH, _WIDEFIELD_REACH, _CONFOCAL_REACH, _FINEST_DETAIL = 8.0, 24.0, 4.0, 1 / 6
# In distances from the focus to the first dark point on the axis.
_WIDEFIELD_DEPTH, _CONFOCAL_DEPTH = 24.0, 3.0
_MOST_VALUES, _MOST_PARTS = 2**26, 15


def airy(radius: float) -> Float[np.ndarray, "rows columns"]:
    """The Airy pattern of a circular aperture.

    (2·J₁(v)/v)², averaged over each pixel, with its first dark ring at `radius` pixels. For a
    telescope that radius is 1.22·λ/D, and for a microscope 0.61·λ/NA. The kernel holds eight radii,
    and so 97 % of the light.
    """
    from scipy import special

    check_positive("the radius of the Airy disk", radius)

    def profile(distance: np.ndarray) -> np.ndarray:
        v = _FIRST_ZERO * distance / radius + 1e-12
        return (2 * special.j1(v) / v) ** 2

    side = 2 * math.ceil(_AIRY_REACH * radius) + 1
    kernel = _pixels(profile, (side, side), (1.0, 1.0), radius)
    return kernel / kernel.sum()


def widefield(
    spacing: Iterable[float],
    *,
    aperture: float,
    wavelength: float,
    index: float,
    shape: Iterable[int] | None = None,
) -> Float[np.ndarray, "..."]:
    """The image of a fluorescent point in a widefield microscope, averaged over each pixel.

    It is |I₀|² + 2|I₁|² + |I₂|², where Iₘ = ∫ √cos α·sin α·gₘ·Jₘ(kr sin α)·exp(ikz cos α) dα
    over the aperture, k = 2π·index/wavelength, and g is (1 + cos α, sin α, 1 − cos α). The specimen
    is taken to have the index of the immersion, so there is no spherical aberration.

    Args:
        spacing: The size of a voxel as (z, y, x), or as (y, x) for the plane of focus alone.
        aperture: The numerical aperture of the objective.
        wavelength: Of the emitted light in vacuum, in the unit of `spacing`.
        index: The refractive index of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        shape: The most that the kernel may measure. Along z and across, it reaches 24 times as far
            as the first dark point; in the plane of focus alone, 8 times.
    """
    lens = _Lens(aperture, index, wavelength)
    steps, depth = _steps(spacing, lens), _WIDEFIELD_DEPTH * lens.depth
    # Every plane holds the same light, and a kernel that ends early leaves ghosts along z.
    reach = lens.radius * (_WIDEFIELD_REACH if len(steps) == 3 else _AIRY_REACH)
    return _kernel(lens.intensity, lens, steps, depth, reach, shape)


def confocal(
    spacing: Iterable[float],
    *,
    aperture: float,
    wavelength: float,
    index: float,
    excitation: float | None = None,
    pinhole: float = 1.0,
    shape: Iterable[int] | None = None,
) -> Float[np.ndarray, "..."]:
    """The PSF of a confocal microscope: hₓ · (hₑ ∗ pinhole), with each h as in `widefield`.

    Args:
        spacing: The size of a voxel as (z, y, x), or as (y, x) for the plane of focus alone.
        aperture: The numerical aperture of the objective.
        wavelength: Of the emitted light in vacuum, in the unit of `spacing`.
        index: The refractive index of the immersion.
        excitation: The wavelength of the laser. Default: that of the emitted light.
        pinhole: Its diameter in Airy units, which are 1.22·wavelength/aperture.
        shape: The most that the kernel may measure.
    """
    check_positive("the pinhole", pinhole)
    lens = _Lens(aperture, index, wavelength)
    laser = _Lens(aperture, index, wavelength if excitation is None else excitation)
    opening = max(pinhole, 0.02) * lens.radius  # a smaller one changes nothing

    def intensity(depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        # Each ring of the emitted light passes by the share of it that lies within the pinhole.
        width = lens.radius * np.clip(pinhole, 0.02, 1) / 24
        count = math.ceil((radii[-1] + opening) / width)
        rings = (np.arange(count)[:, None] + 0.5) * (radii[-1] + opening) / count
        cosine = (rings**2 + radii**2 - opening**2) / (2 * rings * radii + 1e-30)
        passed = lens.intensity(depths, rings[:, 0]) @ (rings * np.arccos(cosine.clip(-1, 1)))
        return laser.intensity(depths, radii) * passed

    depth, reach = _CONFOCAL_DEPTH * lens.depth, _CONFOCAL_REACH * lens.radius
    return _kernel(intensity, lens, _steps(spacing, lens), depth, reach, shape)


class _Lens:
    def __init__(self, aperture: float, index: float, wavelength: float):
        for name, value in (("aperture", aperture), ("index", index), ("wavelength", wavelength)):
            check_positive(f"the {name}", value)
        if aperture >= index:
            raise ValueError(
                f"the aperture, {aperture:g}, must be below the index of the immersion, {index:g}; "
                "oil has 1.515 and water 1.33"
            )
        self.angle, self.wavenumber = math.asin(aperture / index), 2 * math.pi * index / wavelength
        # To the first dark ring, and to the first dark point on the axis.
        self.radius = _FIRST_ZERO * wavelength / (2 * math.pi * aperture)
        self.depth = wavelength / (index * (1 - math.cos(self.angle)))

    def intensity(self, depths: np.ndarray, radii: np.ndarray) -> Float[np.ndarray, "depths radii"]:
        from scipy import special

        turns = radii[-1] / self.radius + 2 * np.abs(depths).max() / self.depth
        nodes, weights = np.polynomial.legendre.leggauss(24 + math.ceil(3 * turns))
        angles = (nodes + 1) * self.angle / 2
        cos, sin = np.cos(angles), np.sin(angles)
        phases = np.exp(1j * self.wavenumber * np.outer(depths, cos)) * weights * np.sqrt(cos) * sin
        across = self.wavenumber * np.outer(sin, radii)
        return total(
            np.abs((phases * factor) @ special.jv(order, across)) ** 2
            for order, factor in enumerate((1 + cos, math.sqrt(2) * sin, 1 - cos))
        )


def _steps(spacing: Iterable[float], lens: _Lens) -> tuple[float, ...]:
    steps = tuple(map(float, spacing))
    if len(steps) not in (2, 3):
        raise ValueError(f"a microscope's PSF needs the spacing as z, y, x or y, x, not {steps}")
    check_positive("the spacing", np.array(steps))
    if not 0.01 < min(steps[-2:]) / lens.radius < 100:
        raise ValueError(
            f"pixels of {min(steps[-2:]):.3g} do not suit an Airy radius of {lens.radius:.3g}; "
            "check the units of the spacing and the wavelength"
        )
    return steps


def _kernel(
    intensity: Callable[[np.ndarray, np.ndarray], np.ndarray],
    lens: _Lens,
    steps: tuple[float, ...],
    depth: float,
    reach: float,
    most: Iterable[int] | None,
) -> np.ndarray:
    reaches = (depth, reach, reach)[-len(steps) :]
    sides = [2 * math.ceil(length / step) + 1 for length, step in zip(reaches, steps, strict=True)]
    if most is not None:
        sides = [min(n, m - 1 + m % 2) for n, m in zip(sides, as_shape(most), strict=True)]
    if math.prod(sides) > _MOST_VALUES:
        raise ValueError(f"a PSF of shape {tuple(sides)} is too large; limit it with `shape`")
    depths = np.zeros(1) if len(steps) == 2 else (np.arange(sides[0]) - sides[0] // 2) * steps[0]
    farthest = math.hypot(sides[-2] * steps[-2], sides[-1] * steps[-1]) / 2
    radii = np.linspace(0, farthest, math.ceil(40 * farthest / lens.radius) + 1)
    planes = [
        _pixels(functools.partial(np.interp, xp=radii, fp=row), sides[-2:], steps[-2:], lens.radius)
        for row in intensity(depths, radii)
    ]
    return np.reshape(planes, sides) / np.sum(planes)


def _pixels(
    profile: Callable[..., Any], shape: Shape | list[int], steps: tuple, radius: float
) -> np.ndarray:
    """The mean of a radial profile over each pixel of a plane."""
    parts = min(math.ceil(max(steps) / (_FINEST_DETAIL * radius)) | 1, _MOST_PARTS)
    down, across = (
        ((np.arange(n * parts) + 0.5) / parts - n / 2) * step
        for n, step in zip(shape, steps, strict=True)
    )
    fine = profile(np.hypot(down[:, None], across))
    return fine.reshape(shape[0], parts, shape[1], parts).mean((1, 3))
