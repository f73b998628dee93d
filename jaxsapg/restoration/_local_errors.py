"""Error bars for a scene that no chain explores, from a Gaussian model of each neighbourhood.

About each pixel the true scene is taken to have the power a/|D̂|². The level a is the one whose
Wiener estimate would be as rough as the scene is there, and the error is that estimate's.
"""

import numpy as np

from jaxsapg._core.arrays import along, total
from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import patch_blur, radii
from jaxsapg.noise import Detector

# In pixels.
_NEIGHBOURHOOD = 2.0
# Of a, in units of the noise's variance.
_LEVELS = np.geomspace(1e-4, 1e8, 60)
# A prior that knows edges from texture errs less. This was fitted on simulated photographs.
_ERROR_SHARE = 0.76
_LEAST_POWER = 0.02


def local_errors(
    scene: np.ndarray, sigma: np.ndarray | float, observed: Observed, detector: Detector
) -> np.ndarray:
    """The standard deviation at each pixel, in the units of the scene and of the noise's σ."""
    from scipy import ndimage

    space, seen = observed.space, observed.mask
    blur = patch_blur(observed.psf, len(space))
    precision = blur / np.maximum(detector.power(radii(blur.shape)), _LEAST_POWER)
    precision *= 1 if seen is None else seen.mean()
    steps = [(2 * np.sin(np.pi * np.fft.fftfreq(n))) ** 2 for n in blur.shape]
    difference = total(along(axis, blur.ndim, step) for axis, step in enumerate(steps))
    roughness, errors = [], []
    for level in _LEVELS:
        error = 1 / (difference / level + precision)
        roughness.append(level * np.mean(error * precision * (difference > 0)))
        errors.append(np.mean(error))

    squares = total(np.diff(scene, axis=a, append=scene.take([-1], a)) ** 2 for a in space)
    nearby = ndimage.gaussian_filter(squares, _NEIGHBOURHOOD, axes=space) / np.square(sigma)
    variance = np.interp(nearby, roughness, errors)
    if seen is not None and observed.psf is None:
        # The scene wanders off from the nearest pixel that was seen.
        others = tuple(axis for axis in range(seen.ndim) if axis not in space)
        gap = np.maximum(ndimage.distance_transform_edt(~seen.any(others, keepdims=True)), 1)
        wander = np.interp(nearby, roughness, _LEVELS) * gap / (2 * len(space))
        variance = np.where(seen, variance / (1 + variance), variance + wander)
    return _ERROR_SHARE * sigma * np.sqrt(variance)
