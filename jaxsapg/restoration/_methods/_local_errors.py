"""Error bars without a chain, from a Gaussian model of each neighbourhood.

About each pixel the true scene is taken to have the power a/|D̂|². The level a is the one whose
Wiener estimate would be as rough as the scene is there, and the error is that estimate's.
"""

from typing import Any

import numpy as np

from jaxsapg._core.arrays import along, is_traced, total
from jaxsapg._core.host import gaussian_filter, on_host, shifts, xp
from jaxsapg.restoration._methods._problem import Problem

# In pixels. It holds about 50 of them, which give a roughness to a fifth.
_NEIGHBOURHOOD = 2.0
# Of a, in units of the noise's variance.
_LEVELS = np.geomspace(1e-4, 1e8, 60)
# A prior that knows edges from texture errs less. This was fitted on simulated photographs.
ERROR_SHARE = 0.76
# No frequency is trusted as if it had less than this share of the mean noise power.
_LEAST_POWER = 0.02
# In pixels, about the most that a prior pools to detect a texture.
_REGION = 64**2


def local_errors(problem: Problem, scene: Any, std: Any) -> Any:
    """The standard deviation at each pixel of a scene, under noise of the level `std`."""
    space, blur = problem.space, problem.blur_power(is_coarse=True)
    precision = blur / np.maximum(problem.detector.power_grid(blur.shape), _LEAST_POWER)
    precision *= 1 - problem.hints.missing
    steps = [(2 * np.sin(np.pi * np.fft.fftfreq(n))) ** 2 for n in blur.shape]
    difference = total(along(axis, blur.ndim, step) for axis, step in enumerate(steps))
    errors = [1 / (difference / level + precision) for level in _LEVELS]
    shares = [error * precision * (difference > 0) for error in errors]
    roughness = _LEVELS * [share.mean() for share in shares]
    # A texture that is too faint to detect leaves no roughness, and is missing from the scene.
    faintest = np.interp(2 / _REGION, [np.mean(share**2) for share in shares], roughness)

    nearby = local_roughness(problem, scene) / std**2 + faintest
    variance = xp.interp(nearby, roughness, np.array([error.mean() for error in errors]))
    if problem.observed is not None and not problem.is_blurred:
        # The scene wanders off from the nearest pixel that was seen.
        wander = xp.interp(nearby, roughness, _LEVELS) * _gaps(problem) / (2 * len(space))
        variance = xp.where(problem.observed, variance / (1 + variance), variance + wander)
    return ERROR_SHARE * std * xp.sqrt(variance)


def local_roughness(problem: Problem, scene: Any) -> Any:
    """The mean square of the scene's gradient about each pixel."""
    scene = on_host(scene)
    squares = total((shifts(scene, axis, 1)[2] - scene) ** 2 for axis in problem.space)
    return gaussian_filter(squares, _NEIGHBOURHOOD, problem.space)


def _gaps(problem: Problem) -> Any:
    """The distance to the nearest observed pixel, and at least 1, as it is for most outliers."""
    from scipy import ndimage

    if is_traced(seen := problem.observed):
        return 1.0
    others = tuple(axis for axis in range(seen.ndim) if axis not in problem.space)
    return np.maximum(ndimage.distance_transform_edt(~seen.any(others, keepdims=True)), 1)
