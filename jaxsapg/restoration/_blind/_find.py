"""Finding the kernel, in linear light, and whether there is a blur at all."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsapg import blind
from jaxsapg._core.arrays import Shape, sides, widened
from jaxsapg._core.progress import progress_bar
from jaxsapg._core.threads import one_blas_thread
from jaxsapg.psf import Blind, Parametric, prepare
from jaxsapg.restoration._blind._doubts import Quarters, doubts_about
from jaxsapg.restoration._blind._regions import Grey, grey, regions
from jaxsapg.restoration._blind._simpler import simpler_than
from jaxsapg.restoration._findings import finding
from jaxsapg.restoration._inspect import Facts, FoundKernel, Source, inspect, is_in_focus
from jaxsapg.restoration._plan import core_of, is_hazy

# By default the image is at least so many kernels wide, and a kernel has at most so many pixels.
_KERNELS_ACROSS, _LARGEST = 5, 127
# With fewer pixels along its shortest side an image has too few edges.
_SMALLEST_IMAGE = 24
# A start may grow by this share of its side at each end.
_GROWTH = 0.25


def with_found_kernel(source: Source) -> Source:
    """With a kernel in place of a `Blind`, or with no PSF if the image is sharp."""
    if not isinstance(wanted := source.psf, Blind):
        return source
    with progress_bar(source.options.progress, "finding the blur", 1):
        return _found(source, wanted)


@one_blas_thread()
def _found(source: Source, wanted: Blind) -> Source:
    bare = dataclasses.replace(source, psf=None)
    started = bare.with_psf(wanted.start)
    # The data cannot tell faint wings from the scene's shading, so those are kept.
    core = core_of(started)
    start, window = _start_and_window(wanted, started, core)

    if is_hazy(started):
        return dataclasses.replace(started, findings=(*started.findings, finding("psf_kept")))
    recorded = regions(bare, window)
    if all(each.is_constant for each in recorded):
        return bare
    richest = max(recorded, key=lambda each: each.moments[1])

    def working(kernel: np.ndarray | None) -> tuple[Grey, Facts]:
        """The grey picture as the line would correct it, and the facts under this kernel."""
        facts = inspect(bare, dataclasses.replace(richest, psf=kernel))
        blocks = [inspect(bare, each, like=facts).observed for each in recorded]
        return grey(blocks, recorded), facts

    picture, facts = working(started.psf)
    prior = blind.KernelPrior(near=start)
    sharp = dataclasses.replace(bare, findings=(finding("no_blur"),))
    if start is None:
        key = jax.random.key(source.options.seed)
        fit = blind.coarse_to_fine(key, picture.y, window, sigma=_level(facts), mask=picture.mask)
        if is_in_focus(np.asarray(fit.kernel)):
            return sharp
        # A tone curve shows best once the blur is known.
        had_curve, (picture, facts) = bool(facts.corrections.curve), working(_plain(fit.kernel))
        if had_curve != bool(facts.corrections.curve):
            again = blind.refine(picture.y, fit.kernel, sigma=_level(facts), mask=picture.mask)
            fit = again._replace(agreement=fit.agreement)
    else:
        sigma = facts.noise.detector.sigma
        fit = blind.refine(picture.y, start, sigma=sigma, mask=picture.mask, prior=prior)

    kernel = np.asarray(fit.kernel, float)
    if (simple := simpler_than(kernel, picture, start)) is None:
        found, doubts = doubts_about(fit, picture, prior, facts.noise.detector.sigma)
    elif start is None and is_in_focus(simple):
        return sharp
    else:
        # One number has next to no error, beside that of a free kernel.
        kernel, found = simple, FoundKernel("blind" if start is None else "refined")
        doubts = Quarters.of(simple, picture, prior).variation
    findings = (*started.findings, *doubts)
    if core is not None:
        kernel = started.psf + widened(core.sum() * kernel - core, started.psf.shape)
    return dataclasses.replace(source, psf=_plain(kernel), findings=findings, found=found)


def _level(facts: Facts) -> float | None:
    """The σ of correlated noise in the mean of the channels, or None if it is white.

    The search reads white noise from the finest differences, but compression leaves none in those.
    """
    detector = facts.noise.detector
    if detector.spectrum is None:
        return None
    return detector.sigma * math.sqrt(detector.channel_correlation.mean())


def _plain(kernel: Any) -> Any:
    return prepare(np.asarray(kernel, float), np.ndim(kernel))


def _start_and_window(wanted: Blind, source: Source, core: Any) -> tuple[Any, Shape]:
    start, shape = source.psf, [source.y.shape[axis] for axis in source.space]
    if isinstance(start, Parametric | Blind):
        raise ValueError("the start of a blind PSF needs its size, as in 'gaussian:1.5'")
    if start is None and len(shape) == 3:
        raise ValueError(
            "a stack's blur cannot be found from nothing. Give a rough PSF to refine, as "
            "psf=psf.Blind(start=...) or with --refine-psf; or name an axis of colours with "
            "channel_axis (--channel-axis)"
        )
    if min(shape[-2:]) < _SMALLEST_IMAGE:
        raise ValueError(
            f"{sides(tuple(shape))} pixels are too few to find a blur from; it takes at least "
            f"{_SMALLEST_IMAGE} along each side. Give the PSF"
        )
    if core is not None:
        start, window = core, np.array(core.shape)
    elif wanted.size is not None:
        if np.size(wanted.size) not in (1, len(shape)):
            raise ValueError(f"the blind PSF's size needs one side, or {len(shape)}")
        window = np.broadcast_to(wanted.size, len(shape))
    elif start is None:
        window = np.full(len(shape), min(min(shape) // _KERNELS_ACROSS, _LARGEST))
    else:
        own = np.array(start.shape)
        window = np.minimum(own + 2 * np.ceil(_GROWTH * own) * (own > 1), np.maximum(own, shape))
    if start is None:
        # A bound that is larger than the image allows is still a bound.
        return None, tuple(np.minimum(window, np.array(shape) // 2).tolist())
    if np.any(window < start.shape):
        raise ValueError(
            f"the start has {sides(start.shape)} pixels, more than the size; leave the size out"
        )
    padded = widened(start.clip(0), np.asarray(window, int))
    return padded / padded.sum(), padded.shape
