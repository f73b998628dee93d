"""Whatever a caller gives as a PSF, checked and made uniform."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.observed import real_array
from jaxsapg.psf._blind import Blind, parse_blind
from jaxsapg.psf._parametric import FAMILIES, Parametric
from jaxsapg.psf._standard import SIZED, parse

NAMES = tuple(sorted({*SIZED, *FAMILIES, "blind"}))
"""The words with which a text that names a PSF can begin."""
_LONGEST_DECAY = 100_000


def prepare(
    psf: ArrayLike | str | Parametric | Blind, ndim: int = 2
) -> np.ndarray | Parametric | Blind:
    """A blur as `restore` reads it, for an image with `ndim` spatial axes.

    A kernel, or a text for `parse`, comes back with sum 1 and without its margins of zeros. The
    name of a family alone gives a `Parametric` with unknown sizes, and `"blind"` a `Blind`.
    `"decay:10"`, or with a rise `"decay:10,2"`, is a `Parametric` with those time constants.
    """
    if isinstance(psf, str) and psf.strip().lower() in FAMILIES:
        return Parametric(psf.strip().lower(), ndim=ndim)
    if isinstance(psf, str) and psf.partition(":")[0].strip().lower() == "decay":
        return Parametric("decay", ndim=ndim, **_time_constants(psf))
    if isinstance(psf, str) and (blind := parse_blind(psf)):
        return blind
    if isinstance(psf, Parametric | Blind):
        return psf
    kernel = parse(psf, ndim) if isinstance(psf, str) else real_array("the PSF", psf)
    if kernel.size == 0:
        raise ValueError(f"the PSF is empty (shape {kernel.shape}); leave it out to only denoise")
    if kernel.ndim != ndim:
        raise ValueError(
            f"the PSF has {kernel.ndim} axes but the image has {ndim} spatial "
            "axes. Give the PSF an axis of length 1 where it does not blur, or name the image's "
            "axis of colours with channel_axis (--channel-axis)"
        )
    if not np.isfinite(kernel).all():
        raise ValueError("the PSF has NaN or infinite values; replace them, for instance by 0")
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(
            "the PSF sums to zero or less, so it cannot be scaled to sum 1. A blur is mostly "
            "positive: check that too much background was not subtracted"
        )
    # Margins of zeros would only widen the frame. Cutting both sides alike keeps the centre.
    margins = [
        min(index.min(), n - 1 - index.max(), (n - 1) // 2)
        for index, n in zip(np.nonzero(kernel), kernel.shape, strict=True)
    ]
    return (
        kernel[tuple(slice(m, n - m) for m, n in zip(margins, kernel.shape, strict=True))]
        / kernel.sum()
    )


def _time_constants(text: str) -> dict[str, Any]:
    try:
        numbers = [float(word) for word in text.partition(":")[2].split(",")]
    except ValueError:
        numbers = []
    if not 1 <= len(numbers) <= 2 or not all(0 < each <= _LONGEST_DECAY for each in numbers):
        raise ValueError(
            f"{text!r} names no PSF; write decay, decay:FALL or decay:FALL,RISE, with time "
            f"constants in samples, above 0 and at most {_LONGEST_DECAY:,}"
        )
    return dict(zip(("decay", "rise"), numbers, strict=False))
