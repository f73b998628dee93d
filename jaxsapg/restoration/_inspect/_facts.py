"""Collecting what is known of an image before it is restored."""

import dataclasses
from typing import Any

import numpy as np

from jaxsapg._core.arrays import sides
from jaxsapg._core.observed import Observed, real_array
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.psf import Parametric
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect._corrections import Corrections, find_corrections, findings_of
from jaxsapg.restoration._inspect._found import FoundKernel
from jaxsapg.restoration._inspect._no_data import looks_inverted, looks_like_mosaic
from jaxsapg.restoration._inspect._noise import Noise, without_outliers
from jaxsapg.restoration._inspect._source import Source
from jaxsapg.restoration._options import Options

# A kernel of even size is off by half a pixel on each axis, and a bead by up to one more.
_OFF_CENTRE_PIXELS = 1.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    """An image, what the caller said of it, and what it shows.

    Attributes:
        options: The arguments of `restore`.
        y: The image as it was given, with 0 under the caller's mask.
        observed: The working image: with any no-data values masked too, and the corrections made.
        no_data: Where those values are; None if there are none.
        psf_label: The family of the PSF, or the size of its kernel.
        found: What is known of a PSF that came from the image, or None.
        corrections: What turns a recorded image into a working one.
        noise: That of the working image.
        findings: What looks wrong with the input.
    """

    options: Options
    y: np.ndarray
    observed: Observed
    no_data: np.ndarray | None
    psf_label: str | None
    found: FoundKernel | None
    corrections: Corrections
    noise: Noise
    findings: tuple[Finding, ...]

    @property
    def shown(self) -> np.ndarray:
        """A copy of the recorded data, with NaN at the unobserved pixels."""
        return dataclasses.replace(self.observed, y=self.y).shown


def inspect(source: Source, given: Observed, raw: Any = None, like: Facts | None = None) -> Facts:
    """The facts about all or a part of a source, whose noise may be known from a part `like` it.

    `raw` is the image with its values under the caller's mask, if that is to be checked.
    """
    psf = given.psf
    label = None if psf is None else getattr(psf, "family", f"{sides(psf.shape)} kernel")
    if isinstance(psf, Parametric) and not find_unknowns(psf):
        given = dataclasses.replace(given, psf=np.asarray(psf.kernel(), float))
    observed, places = source.without_filler(given)
    corrections, noise = (
        (like.corrections, like.noise) if like else find_corrections(observed, source.options)
    )
    recorded, (observed, spikes) = observed, corrections.applied(observed)
    if noise.outliers is not None and not observed.is_constant:
        observed = without_outliers(observed)[0]
    findings = [
        *source.findings,
        *(finding("no_data_value", at.sum(), given.y[at][0]) for at in places),
    ]
    if raw is not None and looks_inverted(real_array("the image", raw), given):
        findings.insert(0, finding("mask_inverted", given.values.size / given.y.size))
    if observed.channel_axis is None and observed.y.ndim == 3 and observed.y.shape[-1] in (3, 4):
        findings.append(finding("colours_as_volume", observed.y.shape))
    if looks_like_mosaic(recorded):
        findings.append(finding("mosaic"))
    return Facts(
        options=source.options,
        y=given.y,
        observed=observed,
        no_data=np.any(places, 0) if places else None,
        psf_label=source.found.origin if source.found else label,
        found=source.found,
        corrections=corrections,
        noise=noise,
        findings=(
            *findings,
            *findings_of(corrections, observed, spikes),
            *([] if source.found else _off_centre(observed)),
            *noise.findings,
        ),
    )


def _off_centre(observed: Observed) -> list[Finding]:
    if not isinstance(psf := observed.psf, np.ndarray) or observed.is_constant:
        return []
    centre = tuple(n // 2 for n in psf.shape)
    shift = np.tensordot(np.indices(psf.shape), psf, psf.ndim) - centre
    is_off = np.abs(shift).max() > _OFF_CENTRE_PIXELS and psf[centre] < psf.max() / 2
    return [finding("psf_off_centre", ", ".join(f"{each:.1f}" for each in shift))] * bool(is_off)
