"""Whether the residual looks like the noise that the model assumed.

The residual of a good fit is white noise with some frequencies fitted away. So no band of its
spectrum is far above σ², some band is near σ², and few of its values are far out.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from jaxsapg._arrays import Shape

_MOST_VALUES = 2**18
_MODES_PER_BAND = 400
_EXCESS_POWER = 2.0
_OUTLIER_SIGMAS, _OUTLIER_SHARE = 5.0, 2e-3


def _centre(field: np.ndarray, space: Shape) -> np.ndarray:
    share = min(_MOST_VALUES / field.size, 1) ** (1 / len(space))
    cuts = [int(n * (1 - share) / 2) if axis in space else 0 for axis, n in enumerate(field.shape)]
    return field[tuple(slice(cut, n - cut) for cut, n in zip(cuts, field.shape, strict=True))]


def _band_powers(residual: np.ndarray, space: Shape) -> np.ndarray:
    power = np.abs(fft.fftn(residual, axes=space, norm="ortho")) ** 2
    bands = max(int((power.size / _MODES_PER_BAND) ** (1 / len(space))), 1)
    for axis, n in enumerate(power.shape):
        starts = np.unique(np.arange(bands) * n // bands) if axis in space else np.array([0])
        widths = np.diff([*starts, n]).reshape(-1, *[1] * (power.ndim - axis - 1))
        power = np.add.reduceat(power, starts, axis) / widths
    return power


class Misfit(NamedTuple):
    text: str | None = None
    # Where the residual is not white, its level in the worst frequency band, in units of σ.
    excess: float | None = None


def misfit(
    standardised: Float[np.ndarray, "..."], seen: Bool[np.ndarray, "..."] | None, space: Shape
) -> Misfit:
    """What is wrong with a residual that has been divided by σ, if anything."""
    residual = _centre(standardised, space).astype(np.float32)
    share = 1.0 if seen is None else float(_centre(seen, space).mean())
    if residual.size * share < _MODES_PER_BAND:
        return Misfit()
    far = np.count_nonzero(np.abs(residual) > _OUTLIER_SIGMAS) / (residual.size * share)
    excess = float(_band_powers(residual, space).max()) / share
    if excess > _EXCESS_POWER:
        return Misfit(
            f"The residual is not white: in one frequency band it is {math.sqrt(excess):.1f} times "
            "as large as the noise should be. The PSF is probably wrong, or the noise is "
            "correlated (as after JPEG compression or resampling), or sigma is too small.",
            math.sqrt(excess),
        )
    if far > _OUTLIER_SHARE:
        return Misfit(
            f"{far:.1%} of the residuals lie beyond {_OUTLIER_SIGMAS:.0f}σ, so the noise is not "
            "Gaussian. Mask the bad pixels, or choose the impulsive or Poisson noise model."
        )
    return Misfit()
