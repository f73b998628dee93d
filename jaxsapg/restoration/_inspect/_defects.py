"""Taking a sensor's defects out of an image: offsets of rows and columns, and hot pixels.

The corrections are pure, so a plan applies them to each new image.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxsapg._core.host import cosine_transform, gaussian_filter, shifts, xp
from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import transfer
from jaxsapg.noise import Detector

# Fewer lines cannot show a level to a factor of two.
_FEWEST_LINES = 32
_LEAST_OBSERVED = 0.95
# The slowest cosines along a line. A scene excites them about as much as it does the line's mean.
_NEIGHBOURS = 8
# The power of the means over that of the neighbours. Chance gives under 2, and the offsets that
# give this much are about a sixth of the noise in a picture of 128 pixels a side.
_LEAST_EXCESS = 4.0
# In pixels. It holds about 50 of them, which give a variance to a fifth.
_RUN = 2.0
# The median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455
# A scene's peak may rise above its neighbours by so many times their own rise, if no blur is known.
# A star with a full width of 1.2 pixels at half its height has that.
_SHARPEST = 5.0
# Gaussian noise goes so many standard deviations out at one pixel in 500 million.
_SPIKE_SIGMAS = 6.0


def striped_axes(observed: Observed) -> tuple[int, ...]:
    """The axes along which a picture's lines each have an offset of their own."""
    shape = [observed.y.shape[axis] for axis in observed.space]
    # A gap is filled from its edge, whose noise then runs along the line as an offset does.
    is_whole = observed.values.size >= _LEAST_OBSERVED * observed.y.size
    if len(shape) != 2 or min(shape) < _FEWEST_LINES or not is_whole:
        return ()
    field = observed.filled(observed.y)
    levels = {axis: _line_powers(field, observed, axis)[1:] for axis in observed.space}
    return tuple(
        a
        for a, (own, rest) in levels.items()
        if np.all(own > _LEAST_EXCESS * rest + 1e-9 * field.var())
    )


def without_stripes(observed: Observed, axes: tuple[int, ...]) -> Observed:
    """Less the posterior mean of independent offsets. The slowest cannot be told from the scene."""
    for axis in axes:
        modes, own, rest = _line_powers(_where_flat(observed, axis), observed, axis)
        (along,) = set(observed.space) - {axis}
        means = xp.take(modes, np.arange(1), along)
        # The means' own power allows for a scene that is itself made of lines.
        seen, nearby = (
            gaussian_filter(power, 3.0, (axis,))
            for power in (
                means**2,
                xp.mean(
                    xp.take(modes, np.arange(1, _NEIGHBOURS + 1), along) ** 2, along, keepdims=True
                ),
            )
        )
        # Resampling and JPEG weaken the finest offsets, so the level is read at slower ones too.
        slower = xp.take(
            seen - nearby, np.arange(seen.shape[axis] // 8, 2 * seen.shape[axis] // 5), axis
        )
        level = xp.maximum(xp.maximum(own - rest, xp.median(slower, axis, keepdims=True)), 0)
        gains = level / (xp.maximum(level + nearby, seen / 2) + 1e-30)
        offsets = cosine_transform(means * gains, (axis,), inverse=True)
        y = observed.y - offsets / math.sqrt(observed.y.shape[along])
        observed = dataclasses.replace(
            observed, y=y * (True if observed.mask is None else observed.mask)
        )
    return observed


def _where_flat(observed: Observed, axis: int) -> Any:
    """An image with the same offsets and less of the scene.

    Its steps from line to line are the image's, weighted by how near those around them come to the
    line's common step.
    """
    (along,) = set(observed.space) - {axis}
    field = observed.filled(observed.y)
    steps = xp.diff(field, axis=axis, prepend=xp.take(field, np.arange(1), axis))
    common = xp.median(steps, along, keepdims=True)
    # Clipped pixels have no step at all, and no offset either.
    counts = gaussian_filter(1.0 * (steps != 0), _RUN, (along,)) + 1e-6
    for _ in range(2):
        scatter = gaussian_filter((steps - common) ** 2, _RUN, observed.space)
        weights = counts**2 / (scatter + 0.01 * xp.mean(scatter) * counts + 1e-30)
        weights = weights / xp.mean(weights, along, keepdims=True)
        common = xp.mean(weights * steps, along, keepdims=True)
    return xp.cumsum(common + weights * (steps - common), axis)


def _line_powers(field: Any, observed: Observed, axis: int) -> tuple[Any, Any, Any]:
    """The slow cosines along the lines; and the white power of the means, and of the others."""
    (along,) = set(observed.space) - {axis}
    length, count = field.shape[along], field.shape[axis]
    cosines = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(_NEIGHBOURS + 1)) / length)
    cosines /= np.linalg.norm(cosines, axis=0)
    slow = xp.moveaxis(xp.matmul(xp.moveaxis(field, along, -1), cosines), -1, along)
    modes = cosine_transform(slow, (axis,))
    # A scene's lines have peaks in the spectrum or in space, and so raise only one of two medians.
    window = np.hanning(count).reshape([-1 if a == axis else 1 for a in range(field.ndim)])
    tapered = cosine_transform(slow * window / np.sqrt(np.mean(window**2)), (axis,))
    fine = xp.take(tapered, np.arange(count // 4, count), axis) ** 2
    bends = xp.diff(slow, 2, axis) ** 2 / 6
    power = (
        xp.minimum(*(xp.median(each, axis, keepdims=True) for each in (fine, bends)))
        / _MEDIAN_SQUARE
    )
    own, rest = xp.split(power, [1], along)
    return modes, own, xp.mean(rest, along, keepdims=True)


def has_peaks(observed: Observed, sigma: float) -> bool:
    """Whether any pixel stands as far from both its neighbours as a hot one must. It is quick."""
    least = 2 * (_SPIKE_SIGMAS * sigma) ** 2
    lines = (shifts(observed.y, axis, 1, "reflect") for axis in observed.space)
    return any(np.max((own - left) * (own - right)) > least for left, own, right in lines)


def without_spikes(observed: Observed, detector: Detector) -> tuple[Observed, Any]:
    """With their neighbours' mean at pixels that are sharper than any scene; and their places."""
    y = observed.filled(observed.y)
    is_blurred = isinstance(observed.psf, np.ndarray)
    contrast = xp.ptp(xp.quantile(y.ravel()[:: y.size // 2**14 + 1], np.array([0.01, 0.99])))
    seen = np.ones(y.shape, bool) if observed.mask is None else observed.mask
    excesses, fillings = [], []
    for number, axis in enumerate(observed.space):
        far_left, left, _, right, far_right = shifts(y, axis, 2, "reflect")
        rise = xp.maximum(abs(left - far_left), abs(right - far_right))
        beside = [left, right]
        if not is_blurred and number:  # since a thin diagonal line is sharp along both axes
            beside = [v for each in beside for v in shifts(each, observed.space[0], 1, "reflect")]
        highest, lowest = (functools.reduce(f, beside) for f in (xp.maximum, xp.minimum))
        height = xp.maximum(y - highest, lowest - y)
        sharpest, passed = _sharpest(observed.psf, number) if is_blurred else (_SHARPEST, 0.0)
        excess = height - sharpest * rise - passed * contrast if sharpest < math.inf else 0 * y
        # At the border a mirror makes a kink, which no blur would allow.
        whole = np.all(shifts(seen, axis, 2, "constant" if is_blurred else "reflect"), 0)
        excess = excess * whole
        excesses.append(excess)
        fillings.append((left + right) / 2)
    excesses, fillings = xp.stack(excesses), xp.stack(fillings)
    # Under a blur, to be sharp in one direction is enough, as the track of a cosmic ray is.
    excess = excesses.max(0) if is_blurred else excesses.min(0)
    filling = xp.take_along_axis(fillings, excesses.argmax(0)[None], 0)[0]
    std = xp.maximum(detector.std(xp.maximum(filling, xp.minimum(y, filling))), detector.sigma)
    # Where photons are few, each is far out.
    limit = _SPIKE_SIGMAS * (math.sqrt(2) * std + xp.max(detector.gain))
    is_spike = (excess > limit) & seen
    return dataclasses.replace(observed, y=xp.where(is_spike, filling, observed.y)), is_spike


def _sharpest(psf: np.ndarray, axis: int) -> tuple[float, float]:
    """How far a peak may rise above its neighbours: times their rise, plus times the contrast.

    The first is twice what a point of light shows, and 1 more for sources that lie side by side.
    The second is what the blur lets through of a pattern with a period of up to three pixels.
    """
    gains = np.abs(transfer(psf, (24,) * psf.ndim))
    passed = float(gains.compress(np.abs(np.fft.fftfreq(24)) >= 1 / 3, axis).max())
    far_left, left, own, right, far_right = shifts(np.pad(psf, 2), axis, 2)
    height = np.maximum(own - np.maximum(left, right), np.minimum(left, right) - own)
    rise = np.maximum(abs(left - far_left), abs(right - far_right))
    ratio = np.max(height / (rise + 0.01 * psf.max()))
    return 1 + 2 * ratio if ratio < _SHARPEST else math.inf, passed
