"""What is done to the recorded values before they are restored, and deciding on that."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect._curve import Curve, from_logarithm, through
from jaxsapg.restoration._inspect._defects import (
    has_peaks,
    striped_axes,
    without_spikes,
    without_stripes,
)
from jaxsapg.restoration._inspect._noise import Noise, find_noise
from jaxsapg.restoration._inspect._tone import is_multiplicative, shows_srgb
from jaxsapg.restoration._options import Options

# Of an image that is not of whole numbers, what is added to its values for their logarithm, as a
# share of their mean. It keeps the rare values near 0 from becoming outliers.
_LOG_FLOOR = 1e-3
# Beyond this share many lie beside each other and are missed, so they need a model of their own.
_MOST_SPIKES = 0.003


class Corrections(NamedTuple):
    """In the order in which they are applied.

    Attributes:
        recorded: The noise of the recorded values.
        stripes: The axes along which each line has an offset.
        spikes: Whether hot pixels are looked for.
        curve: What is undone, if anything.
    """

    recorded: Detector
    stripes: tuple[int, ...] = ()
    spikes: bool = False
    curve: Curve | None = None

    def applied(self, observed: Observed) -> tuple[Observed, Any]:
        """The working image, and the number of hot pixels in it."""
        observed, count = _destriped(observed, self.stripes, self.curve), 0
        if self.spikes:
            observed, places = without_spikes(observed, self.recorded)
            count = places.sum()
        return observed if self.curve is None else self.curve.applied(observed), count


def find_corrections(observed: Observed, options: Options) -> tuple[Corrections, Noise]:
    """Also the noise of the working image."""
    if observed.is_constant:
        return Corrections((noise := find_noise(observed, options)).detector), noise
    is_open = options.noise == "auto" and not options.has_sigma
    stripes = striped_axes(observed) if is_open else ()
    cleaned, noise, spikes = _cleaned(_destriped(observed, stripes, None), options, is_open)
    curve = None
    # Stripes that were removed under the wrong curve would speak for that curve.
    if (gamma := _gamma(observed, observed if stripes else cleaned, options, noise.detector)) != 1:
        curve = Curve.of(gamma, observed)
        if stripes:
            cleaned, noise, spikes = _cleaned(
                _destriped(observed, stripes, curve), options, is_open
            )
    observed, recorded, working = cleaned, noise.detector, noise.detector

    if curve is not None:
        curve, working = through(curve, recorded, observed)
    elif (
        is_open
        and options.is_unitless
        and observed.psf is None
        and is_multiplicative(recorded, observed)
    ):
        curve = Curve("log", max(observed.least_noise, _LOG_FLOOR * observed.moments[0]))
        noise = find_noise(curve.applied(observed), options)
        curve, working, recorded = from_logarithm(curve, noise.detector, observed)
    return Corrections(recorded, stripes, spikes, curve), noise._replace(detector=working)


def _destriped(observed: Observed, axes: tuple[int, ...], curve: Curve | None) -> Observed:
    """A sensor's offsets are even along a line only before any tone curve."""
    if not axes or curve is None or curve.name == "log":
        return without_stripes(observed, axes)
    light = without_stripes(dataclasses.replace(observed, y=curve.undone(observed.y)), axes).y
    return dataclasses.replace(observed, y=curve.redone(light))


def _cleaned(observed: Observed, options: Options, is_open: bool) -> tuple[Observed, Noise, bool]:
    """The image without any hot pixels, its noise, and whether it had some."""
    noise = find_noise(observed, options)
    if (
        is_open
        and _may_have_spikes(observed, options)
        and has_peaks(observed, noise.detector.sigma)
    ):
        cleaned, places = without_spikes(observed, noise.detector)
        if 0 < places.mean() <= _MOST_SPIKES:
            return cleaned, find_noise(cleaned, options), True
    return observed, noise, False


def findings_of(corrections: Corrections, observed: Observed, spikes: int) -> list[Finding]:
    lines = " and ".join(("row", "column")[observed.space.index(a)] for a in corrections.stripes)
    return [finding("stripes", lines)] * bool(lines) + [finding("spikes", spikes)] * bool(spikes)


def _may_have_spikes(observed: Observed, options: Options) -> bool:
    """With no blur, a signal's spikes or single bright pixels may be what is sought."""
    could_be_scene = len(observed.space) == 1 or options.prior == "points"
    return isinstance(observed.psf, np.ndarray) or not could_be_scene


def _gamma(given: Observed, shown: Observed, options: Options, detector: Detector) -> str | float:
    if options.gamma != "auto":
        return options.gamma
    is_open = options.is_unitless and given.has_8_bits
    return "srgb" if is_open and shows_srgb(shown, detector) else 1
