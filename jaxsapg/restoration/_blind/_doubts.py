"""How far a kernel can be trusted, from how those of the picture's quarters differ from it."""

from typing import Any, NamedTuple

import numpy as np

from jaxsapg import blind
from jaxsapg._core.arrays import sides, widened
from jaxsapg._core.host import on_host
from jaxsapg._core.spectra import radii, transfer
from jaxsapg._core.threads import in_threads
from jaxsapg.restoration._blind._regions import Grey
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import FoundKernel

# A quarter starts from the kernel of the whole, and so needs fewer.
_SWEEPS = 30
# A region prefers a kernel of its own if that gains this share of what the blur gained on none.
_OWN_SHARE = 0.25
# Of `FoundKernel.harm`. At 1 the result is no better than the data, but the quarters start from one
# kernel and show only a part of its error. In simulation, good results stayed below 0.13.
_MOST_HARM = 0.15
# The harm is judged where the data's power is so many times the noise's. A prior fills in the rest.
_CLEAR = 16.0
# A kernel is cut off if an entry on its border has this share of its peak.
_CUT_OFF = 0.1
# Of `KernelFit.change`.
_SETTLED = 0.05
# Of `KernelFit.agreement`. Two kernels that are alike but half a pixel apart still reach this.
_CONFIRMED = 0.85


class Quarters(NamedTuple):
    """Those that can be judged, the kernel that each prefers, and a finding if they differ."""

    parts: list[Grey]
    kernels: list[Any]
    variation: list[Finding]

    @staticmethod
    def of(kernel: np.ndarray, picture: Grey, prior: blind.KernelPrior) -> "Quarters":
        parts = [each for each in picture.quarters() if each.mask.mean() > 0.25]
        if len(parts) < 2 or np.any(np.array(parts[0].y.shape) < kernel.shape):
            return Quarters([], [], [])
        point = widened(np.ones((1,) * kernel.ndim), kernel.shape)

        def fits(part: Grey) -> list[blind.KernelFit]:
            options: Any = {"mask": part.mask, "prior": prior, "sweeps": _SWEEPS}
            starts = (kernel, True), (kernel, False), (point, False)
            return on_host([blind.refine(part.y, k, is_free=free, **options) for k, free in starts])

        own, *fixed = zip(*in_threads(fits, parts, True), strict=True)
        shared, sharp = (np.array([each.evidence for each in column]) for column in fixed)
        best = np.maximum([each.evidence for each in own], sharp)
        strays = int(np.sum(best - shared > _OWN_SHARE * np.max(shared - sharp)))
        variation = [finding("psf_varies", strays, len(parts))] if strays else []
        return Quarters(parts, [each.kernel for each in own], variation)


def doubts_about(
    fit: blind.KernelFit, picture: Grey, prior: blind.KernelPrior, sigma: float
) -> tuple[FoundKernel, list[Finding]]:
    origin: Any = "blind" if prior.near is None else "refined"
    kernel = np.asarray(fit.kernel, float)
    findings = [finding("psf_unsettled")] * bool(fit.change > _SETTLED)
    inner = tuple(slice(1, -1) if n > 2 else slice(None) for n in kernel.shape)
    border = kernel.copy()
    border[inner] = 0
    if origin == "blind" and border.max() > _CUT_OFF * kernel.max():
        findings.append(finding("psf_cut_off", sides(kernel.shape)))
    found, quarters = FoundKernel(origin), Quarters.of(kernel, picture, prior)
    if quarters.parts:
        levels = np.array([_level(each, kernel, sigma) for each in quarters.parts])
        found = FoundKernel(origin, *_effects(kernel, quarters.kernels, levels, sigma))
    is_unsure = bool(found.harm > _MOST_HARM or not fit.agreement >= _CONFIRMED)
    return found, findings + (quarters.variation or [finding("psf_uncertain")] * is_unsure)


def _effects(
    kernel: np.ndarray, others: list[Any], levels: np.ndarray, sigma: float
) -> tuple[float, float, np.ndarray]:
    """The figures of a `FoundKernel`, by Wiener's filter for a power of level / frequency²."""
    shape = tuple(2 * n + 1 for n in kernel.shape)
    blur, law = transfer(kernel, shape), np.maximum(radii(shape), 1 / max(shape)) ** -2.0
    power = levels.mean() * law
    inverse = blur.conj() * power / (abs(blur) ** 2 * power + sigma**2)
    # A quarter with few edges says little of the kernel, and its own errors matter little.
    errors = np.array(
        [
            np.sqrt(share) * inverse * (_aligned(transfer(np.asarray(each), shape), blur) - blur)
            for each, share in zip(others, levels / levels.mean(), strict=True)
        ]
    )
    harms, changes = abs(errors) ** 2 * power, abs((inverse - 1) * blur) ** 2 * power
    is_clear = abs(blur) ** 2 * power > _CLEAR * sigma**2
    harm = np.mean(harms * is_clear) / (np.mean(changes * is_clear) + 1e-12 * levels.mean())
    # The kernel of the whole rests on all quarters, so its variance is that of their mean.
    errors, space = errors / np.sqrt(len(others)), tuple(range(1, errors.ndim))
    noise = np.sqrt(harms.mean() / len(others) / np.mean(abs(inverse) ** 2))
    filters = np.fft.fftshift(np.fft.ifftn(errors, axes=space).real, space)
    return float(harm), float(noise), filters


def _level(picture: Grey, kernel: np.ndarray, sigma: float) -> float:
    """The scene's power at a frequency of 1, from the differences of the picture."""
    y, shape = np.where(picture.mask, picture.y, np.nan), tuple(4 * n + 1 for n in kernel.shape)
    squares = sum(np.nanmean(np.diff(y, axis=axis) ** 2) for axis in range(y.ndim))
    passed = np.mean(abs(transfer(kernel, shape)) ** 2) * (2 * np.pi) ** 2
    return max(squares - 2 * y.ndim * sigma**2, 0.01 * sigma**2) / passed


def _aligned(other: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Moved by the fraction of a pixel that fits best, since a shift does no harm."""
    cycles = np.stack(np.meshgrid(*map(np.fft.fftfreq, blur.shape), indexing="ij"), -1)
    product = other * blur.conj()
    weights = np.sqrt(abs(product)).ravel()
    design = cycles.reshape(-1, blur.ndim) * weights[:, None]
    slope = np.linalg.lstsq(design, np.angle(product).ravel() * weights)[0]
    return other * np.exp(-1j * (cycles @ slope))
