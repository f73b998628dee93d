"""Whether a kernel with one unknown size explains an image better than a free one.

On a disk or a Gaussian, the lumps of a free kernel cost 1 to 4 dB.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxsapg._core.arrays import widened
from jaxsapg._core.observed import Observed
from jaxsapg.psf import disk, gaussian, resample
from jaxsapg.restoration._blind._regions import Grey
from jaxsapg.restoration._inspect import SOFT_FOCUS, Spectrum, is_in_focus

# Of the scene's law in the direction, which then resolves 11°. A search takes long straight lines
# for blur, and this law can credit them to the scene. A finer law changes only near ties.
_DEGREE = 16
# A smaller disk has no whole ring of zeros in its spectrum, and a narrower Gaussian is no blur.
_LEAST_RADIUS, _LEAST_WIDTH = 1.5, 0.3
# A start that is further off than this is not roughly right.
_MOST_STRETCH = 2.0
# Of the log-likelihood. Two kernels that agree on the coarse detail differ by a few, by chance.
_DECISIVE = 10.0
# That of a display.
_GAMMA = 2.2


def simpler_than(found: np.ndarray, picture: Grey, start: np.ndarray | None) -> np.ndarray | None:
    """The best disk, Gaussian or stretched start, if the spectrum is likelier under it.

    A free kernel has hundreds of entries and is fitted to the edges, which leaves a smooth blur
    lumpy. Where one number fits the spectrum better than all of those, it is the better estimate.
    """
    part = picture.richest(Spectrum.MOST_PIXELS)
    observed = Observed(part.y, part.mask, None, tuple(range(found.ndim)), None)
    if not part.mask.any() or observed.is_constant:
        return None
    spectrum = Spectrum(observed, is_averaged=True, degree=_DEGREE)
    if not spectrum.can_judge(found):
        return None
    if start is None:
        rivals = list(_round_ones(spectrum, min(found.shape) // 2, found.ndim))
    else:
        family = functools.partial(_stretched, start)
        rivals = [family(spectrum.best_size(family, 1 / _MOST_STRETCH, _MOST_STRETCH))]
    losses = [spectrum.fit(kernel).loss for kernel in rivals]
    # Akaike's criterion: each entry that was fitted to these data gains one nat by chance.
    if min(losses, default=np.inf) >= spectrum.fit(found).loss + np.count_nonzero(found):
        return None
    best = rivals[np.argmin(losses)]
    # A tone curve that went unnoticed fills the zeros of a shake's spectrum, which hides it.
    lights = [part.y] + [(part.y - min(part.y.min(), 0)) ** _GAMMA] * is_in_focus(best)
    if any(_is_belied(dataclasses.replace(observed, y=y), best, found) for y in lights):
        return None
    return widened(best, found.shape)


def _is_belied(observed: Observed, simple: np.ndarray, found: np.ndarray) -> bool:
    """By the coarse detail. A camera's own smoothing shapes the rest, which favours any blob."""
    coarse = Spectrum(observed, is_averaged=True, degree=_DEGREE, highest=SOFT_FOCUS)
    return not coarse.has_modes or coarse.fit(simple).loss - coarse.fit(found).loss > _DECISIVE


def _round_ones(spectrum: Spectrum, reach: int, ndim: int) -> Iterator[np.ndarray]:
    from scipy import optimize

    if reach > _LEAST_RADIUS:
        family = functools.partial(disk, ndim=ndim)
        yield family(spectrum.best_size(family, _LEAST_RADIUS, reach))
        # With no zeros in its spectrum it has one best width, which a few fits find.
        width = optimize.minimize_scalar(
            lambda log: spectrum.fit(gaussian(np.exp(log), ndim)).loss,
            bounds=np.log([_LEAST_WIDTH, reach / 4]),
            options={"xatol": 0.02},
        )
        yield gaussian(np.exp(width.x), ndim)


def _stretched(start: np.ndarray, ratio: float) -> np.ndarray:
    """Within the start's own window."""
    kernel = resample(start, ratio).clip(0)
    kernel = widened(kernel, np.maximum(kernel.shape, start.shape))
    corner = np.array(kernel.shape) // 2 - np.array(start.shape) // 2
    kernel = kernel[tuple(map(slice, corner, corner + start.shape))]
    return kernel / kernel.sum()
