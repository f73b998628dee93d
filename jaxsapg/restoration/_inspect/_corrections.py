"""What is done to the recorded values before they are restored, and deciding on that."""

from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect._curve import Curve, from_logarithm, through
from jaxsapg.restoration._inspect._defects import striped_axes, without_spikes, without_stripes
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
        observed, count = without_stripes(observed, self.stripes), 0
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
    observed = without_stripes(observed, stripes)
    noise, spikes = find_noise(observed, options), False
    if is_open and _may_have_spikes(observed, options):
        cleaned, places = without_spikes(observed, noise.detector)
        if spikes := 0 < places.mean() <= _MOST_SPIKES:
            observed, noise = cleaned, find_noise(cleaned, options)
    recorded, working, curve = noise.detector, noise.detector, None

    if (gamma := _gamma(observed, options, recorded)) != 1:
        curve, working = through(Curve.of(gamma, observed), recorded, observed)
    elif (
        is_open
        and options.is_unitless
        and observed.psf is None
        and is_multiplicative(recorded, observed)
    ):
        curve = Curve("log", max(observed.least_noise, _LOG_FLOOR * observed.moments[0]))
        noise = find_noise(curve.applied(observed), options)
        curve, working, recorded = from_logarithm(curve, noise.detector, observed)
    return Corrections(recorded, stripes, bool(spikes), curve), noise._replace(detector=working)


def findings_of(corrections: Corrections, observed: Observed, spikes: int) -> list[Finding]:
    lines = " and ".join(("row", "column")[observed.space.index(a)] for a in corrections.stripes)
    return [finding("stripes", lines)] * bool(lines) + [finding("spikes", spikes)] * bool(spikes)


def _may_have_spikes(observed: Observed, options: Options) -> bool:
    """With no blur, a signal's spikes or single bright pixels may be what is sought."""
    could_be_scene = len(observed.space) == 1 or options.prior == "points"
    return isinstance(observed.psf, np.ndarray) or not could_be_scene


def _gamma(observed: Observed, options: Options, detector: Detector) -> str | float:
    if options.gamma != "auto":
        return options.gamma
    return "srgb" if options.is_unitless and shows_srgb(observed, detector) else 1
