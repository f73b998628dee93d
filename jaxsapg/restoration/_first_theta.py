"""Where SAPG starts in a blurred volume.

A blur leaves so few of a volume's modes that each step moves θ by a few per cent. But it also sums
so many voxels that the prior looks Gaussian in the data, and then p(y | θ) has a closed form.
"""

import numpy as np

from jaxsapg._core.arrays import along, total
from jaxsapg._core.spectra import centre, periodogram, windowed_gain
from jaxsapg.restoration._grid import Grid

_MOST_VALUES = 2**16
# The products θσ that are tried.
_PRODUCTS = np.geomspace(1e-5, 10, 49)


def gaussian_theta(grid: Grid, sigma: float, order: int) -> float:
    """The maximiser of Whittle's likelihood, if differences of this order have the spread 1/θ.

    σ is in the image's units and θ in the model's.
    """
    image, scale = grid.observed, grid.units.scale
    power = periodogram(centre(image.start, image.space, 2 * _MOST_VALUES) / scale, image.space)
    power = power.mean(tuple(set(range(power.ndim)) - set(image.space)))
    roughness = total(
        along(axis, power.ndim, (2 * np.sin(np.pi * np.fft.fftfreq(n)) / step) ** 2)
        for axis, (n, step) in enumerate(zip(power.shape, image.spacing or (1,) * 3, strict=True))
    )
    gain, half = windowed_gain(image.psf, power.shape), slice(1, power.size // 2)
    power, signal = power.ravel()[half], gain.ravel()[half] / roughness.ravel()[half] ** order

    def loss(theta: float) -> float:
        variance = signal / theta**2 + (sigma / scale) ** 2
        return float(np.sum(np.log(variance) + power / variance))

    return float(min(_PRODUCTS * scale / sigma, key=loss))
