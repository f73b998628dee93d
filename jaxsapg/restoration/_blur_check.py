"""Holding a blur against its near variants."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import transfer
from jaxsapg._core.unknown import fill, find_unknowns, limits_of
from jaxsapg.noise import Detector
from jaxsapg.psf import Parametric, resample
from jaxsapg.restoration._blur_evidence import Evidence, Explanation

# A variant must lower the loss by this much, and by this much for each informative mode, since the
# law of the scene is itself only roughly right.
_LEAST_GAIN, _LEAST_GAIN_PER_MODE, _LEAST_RISE_PER_MODE = 10.0, 0.07, 0.02
_SHARES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
# Of `Evidence.lean`.
_LEAST_LEAN, _LEAST_STANDARD_ERRORS = 0.02, 2.5
# Kernels that differ in less than this share of their light are not told apart.
_ALIKE = 0.2
_WIDTH_FACTORS = (0.75, 1.05)
_MISTURNED = (
    "The image is explained better by the PSF {}. Programs differ in how they store a kernel; give "
    "that variant."
)
_TOO_WIDE = (
    "The PSF is too wide: one of {:g} times its size explains the image better. Check its size and "
    "that of its pixels, or have a width estimated."
)


def about_psf(observed: Observed, detector: Detector) -> str | None:
    """Names a variant of the given kernel that explains the image clearly better, if there is one.

    A wider one proves nothing, since the scene may itself be soft.
    """
    if not isinstance(psf := observed.psf, np.ndarray):
        return None
    evidence = Evidence(observed, is_averaged=False)
    if not evidence.can_judge(psf):
        return None
    own = evidence.explain(psf)
    rivals = list(_better_mirrored(evidence, psf, own))
    if detector.upper is None:  # saturation makes edges that no blur allows
        rivals += _better_narrowed(evidence, psf, own)
    if rivals:
        return min(rivals)[1]
    if _differs(psf, np.flip(psf)):
        lean, standard_errors = evidence.lean(psf, own)
        if lean < -_LEAST_LEAN and standard_errors < -_LEAST_STANDARD_ERRORS:
            return _MISTURNED.format("reversed" if psf.ndim == 1 else "turned by 180°")
    return None


def _beats(rival: Explanation, own: Explanation) -> bool:
    return own.loss - rival.loss > max(_LEAST_GAIN, _LEAST_GAIN_PER_MODE * rival.informative)


def _better_mirrored(
    evidence: Evidence, psf: np.ndarray, own: Explanation
) -> Iterator[tuple[float, str]]:
    for name, variant, reverse in _mirrored(psf):
        if _beats(found := evidence.explain(variant), own):
            is_reverse = evidence.lean(variant, found)[0] < 0
            yield found.loss, _MISTURNED.format(reverse if is_reverse else name)


def _better_narrowed(
    evidence: Evidence, psf: np.ndarray, own: Explanation
) -> Iterator[tuple[float, str]]:
    @functools.cache
    def narrowed(share: float) -> Explanation:
        return evidence.explain(resample(psf, share))

    # A kernel with zeros in its spectrum has local minima, so the search starts at two sizes.
    if min(narrowed(0.8).loss, narrowed(0.6).loss) < own.loss:
        best = narrowed(size := min(_SHARES, key=lambda share: narrowed(share).loss))
        # If next to no blur does as well, it is the scene that breaks the law.
        is_minimum = narrowed(0.1).loss - best.loss > _LEAST_RISE_PER_MODE * best.informative
        if size in _SHARES[1:-1] and is_minimum and _beats(best, own):
            yield best.loss, _TOO_WIDE.format(size)


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    """Apart from a shift of whole pixels, which even sizes and transposing bring."""
    shape = tuple(np.add(a.shape, b.shape))
    overlap = np.fft.ifftn(transfer(a, shape) * transfer(b, shape).conj()).real.max()
    return bool(2 * (1 - overlap / np.sum(a**2)) > _ALIKE**2)


def _mirrored(psf: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
    """Those with another |Ĥ|, each between its own name and that of its reverse."""
    variants = []
    if psf.ndim == 2:
        variants = [
            ("flipped upside down", psf[::-1], "flipped left to right"),
            ("transposed", psf.T, "transposed and turned by 180°"),
            ("turned by 90° anticlockwise", np.rot90(psf), "turned by 90° clockwise"),
        ]
    elif psf.ndim == 3:
        variants = [("flipped along its first axis", psf[::-1], "turned by 180° in each plane")]
    tried = [psf]
    for name, kernel, reverse in variants:
        if all(_differs(kernel, k) and _differs(kernel, np.flip(k)) for k in tried):
            tried.append(kernel)
            yield name, kernel, reverse


def corrected_widths(observed: Observed, params: dict[str, Array]) -> dict[str, Any]:
    """The estimated widths of a PSF, times the factor that explains the image's spectrum best.

    Total variation expects a spectrum that falls more slowly than those of photographs do, so its
    marginal likelihood puts the difference down to the blur.
    """
    if not isinstance(psf := observed.psf, Parametric):
        return {}
    from scipy import optimize

    unknowns = find_unknowns(psf)
    limits = {n: limits_of(unknown) for n, unknown in unknowns.items() if n.startswith("width")}

    def widths(factor: float) -> dict[str, Any]:
        return {
            n: np.clip(factor * params[n], *limit).astype(params[n].dtype)
            for n, limit in limits.items()
        }

    def kernel(factor: float) -> np.ndarray:
        values = {name: params[name] for name in unknowns} | widths(factor)
        return np.asarray(fill(psf, values).kernel(), float)

    if not limits or not (evidence := Evidence(observed, is_averaged=True)).can_judge(kernel(1)):
        return {}
    best = optimize.minimize_scalar(
        lambda f: evidence.explain(kernel(f)).loss, bounds=_WIDTH_FACTORS, options={"xatol": 3e-3}
    )
    return widths(best.x)
