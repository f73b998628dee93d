"""Whether another PSF explains the image's spectrum better than the one that was used."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import transfer
from jaxsapg.noise import Detector
from jaxsapg.psf import motion, resample
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import Spectrum, SpectrumFit, is_in_focus

# A variant must lower the loss by this much, and by this much for each informative mode, since the
# law of the scene is itself only roughly right.
_LEAST_GAIN, _LEAST_GAIN_PER_MODE, _LEAST_RISE_PER_MODE = 10.0, 0.07, 0.02
# The sizes that are tried. The first and the last only show that one between them is a minimum.
_SHARES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
# Of `Spectrum.edge_gain`.
_LEAST_EDGE_GAIN, _LEAST_STANDARD_ERRORS = 0.02, 2.5
# Kernels that differ in less than this share of their light are not told apart.
_ALIKE = 0.2
# Of fine detail's contrast. A Gaussian of width 0.75 passes this; sharp photographs do too.
_NEARLY_ALL = 0.64


def psf_misfit(observed: Observed, detector: Detector | None = None) -> Finding | None:
    """A variant of the kernel that is clearly better, if there is one.

    A wider one proves nothing, since the scene may itself be soft.
    """
    noise = detector.readings.power if detector and detector.readings else None
    psf, spectrum = observed.psf, Spectrum(observed, is_averaged=False, noise=noise)
    # The edges of a JPEG's blocks have the spectrum of a sharp scene.
    if (detector and detector.jpeg_sigma) or not spectrum.can_judge(psf):
        return None
    own = spectrum.fit(psf)
    if rivals := [*_better_mirrored(spectrum, psf, own), *_better_narrowed(spectrum, psf, own)]:
        return min(rivals, key=lambda rival: rival[0])[1]
    if _differs(psf, np.flip(psf)):
        gain, standard_errors = spectrum.edge_gain(psf, own)
        if gain < -_LEAST_EDGE_GAIN and standard_errors < -_LEAST_STANDARD_ERRORS:
            return finding("psf_turned", "reversed" if psf.ndim == 1 else "turned by 180°")
    return None


def family_misfit(observed: Observed, family: str | None, has_misfit: bool) -> Finding | None:
    """Why a fitted family of PSFs may be the wrong one for a picture."""
    if len(observed.space) != 2:
        return None
    if is_in_focus(observed.psf, _NEARLY_ALL):
        # A thin streak passes fine detail, as no smooth blur does.
        return finding("psf_shape", family, "shows next to no blur, so little was sharpened")
    spectrum = Spectrum(observed, is_averaged=True)
    if spectrum.can_judge(observed.psf):
        own = spectrum.fit(observed.psf)
        if any(_beats(spectrum.fit(motion(*each)), own) for each in spectrum.echoes()):
            return finding("psf_shape", family, "explains the picture less well than a streak does")
    return finding("psf_shape", family, "may not suit this blur") if has_misfit else None


def _beats(rival: SpectrumFit, own: SpectrumFit) -> bool:
    return own.loss - rival.loss > max(_LEAST_GAIN, _LEAST_GAIN_PER_MODE * rival.informative)


def _better_mirrored(
    spectrum: Spectrum, psf: np.ndarray, own: SpectrumFit
) -> Iterator[tuple[float, Finding]]:
    for name, variant, reverse in _mirrored(psf):
        if _beats(found := spectrum.fit(variant), own):
            is_reverse = spectrum.edge_gain(variant, found)[0] < 0
            yield found.loss, finding("psf_turned", reverse if is_reverse else name)


def _better_narrowed(
    spectrum: Spectrum, psf: np.ndarray, own: SpectrumFit
) -> Iterator[tuple[float, Finding]]:
    @functools.cache
    def narrowed(share: float) -> SpectrumFit:
        return spectrum.fit(resample(psf, share))

    # A kernel with zeros in its spectrum has local minima, so the search starts at two sizes.
    if min(narrowed(0.8).loss, narrowed(0.6).loss) < own.loss:
        best = narrowed(size := min(_SHARES, key=lambda share: narrowed(share).loss))
        # If next to no blur does as well, it is the scene that breaks the law.
        is_minimum = narrowed(0.1).loss - best.loss > _LEAST_RISE_PER_MODE * best.informative
        if size in _SHARES[1:-1] and is_minimum and _beats(best, own):
            yield best.loss, finding("psf_too_wide", size)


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
