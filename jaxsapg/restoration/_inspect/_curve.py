"""Curves between the recorded values and those in which an image is restored."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.clipping import full_scale
from jaxsapg._core.host import xp
from jaxsapg._core.observed import Observed
from jaxsapg._core.patches import channels_last
from jaxsapg.noise import Detector, Variation

# Of sRGB, as IEC 61966-2-1 defines it: the slope and the end of its straight part, and its curve.
_TOE, _KNEE, _LIFT, _POWER = 12.92, 0.04045, 0.055, 2.4
# A broken line with these follows the logarithm of a curve's slope to a few per cent.
_KNOTS = 24


class Curve(NamedTuple):
    """A tone curve that is undone, or the logarithm that makes multiplicative noise additive.

    Attributes:
        name: `"srgb"`, an exponent, or `"log"`.
        top: The recorded value of white. For the logarithm, what is added to keep 0 finite.
        scale: Of the working values. It gives their noise the recorded size, and so σ and θ keep
            the units of the image.
        lift: For the logarithm, by how much its mean falls short of the logarithm of the mean.
    """

    name: str | float
    top: float
    scale: float = 1.0
    lift: float = 0.0

    @staticmethod
    def of(gamma: str | float, observed: Observed) -> "Curve":
        return Curve(gamma, full_scale(observed.values.max()))

    def undone(self, y: Any) -> Any:
        if self.name == "log":
            return self.scale * xp.log(xp.maximum(y, 0) + self.top)
        size = abs(y) / self.top
        if self.name == "srgb":
            size = xp.where(size < _KNEE, size / _TOE, ((size + _LIFT) / (1 + _LIFT)) ** _POWER)
        return self.scale * xp.sign(y) * (size if self.name == "srgb" else size**self.name)

    def redone(self, x: Any) -> Any:
        """There is no less light than none."""
        if self.name == "log":
            return xp.exp(x / self.scale + self.lift) - self.top
        light = xp.maximum(x / self.scale, 0)
        if self.name != "srgb":
            return self.top * light ** (1 / float(self.name))
        curved = (1 + _LIFT) * light ** (1 / _POWER) - _LIFT
        return self.top * xp.where(light < _KNEE / _TOE, light * _TOE, curved)

    def slope(self, y: Any, step: Any) -> Any:
        """Of `undone`, over a step to each side, since a power's slope vanishes at black."""
        if self.name == "log":
            return self.scale / (xp.maximum(y, 0) + self.top)
        return (self.undone(y + step) - self.undone(y - step)) / (2 * step)

    def spread(self, x: Any, std: Any) -> Any:
        """A standard deviation of the working values about x, in the recorded ones."""
        return (self.redone(x + std) - self.redone(x - std)) / 2

    def applied(self, observed: Observed) -> Observed:
        y = self.undone(observed.y) * (True if observed.mask is None else observed.mask)
        spread = observed.noise_map
        spread = None if spread is None else spread * self.slope(observed.y, spread)
        return dataclasses.replace(observed, y=y, noise_map=spread)


def through(curve: Curve, detector: Detector, observed: Observed) -> tuple[Curve, Detector]:
    """The curve with its scale, and the noise of the recorded image once the curve is undone."""
    knots = _knots(observed)
    gain, offset, read = (
        np.reshape(each, (-1, 1)) for each in (detector.gain, detector.offset, detector.read_noise)
    )
    variance = np.maximum(gain * (knots - offset) + read**2, (0.1 * detector.sigma) ** 2)
    logs = np.log(variance * curve.slope(knots, detector.sigma) ** 2)
    sloped = _with_lines(detector, observed, knots, logs)
    scale = detector.sigma / _root_mean_square(sloped, observed)
    curve = curve._replace(scale=scale)
    assert sloped.variation is not None
    lower, upper = (
        v if v is None else float(curve.undone(v)) for v in (detector.lower, detector.upper)
    )
    return curve, dataclasses.replace(
        sloped,
        read_noise=sloped.read_noise * scale,
        lower=lower,
        upper=upper,
        variation=dataclasses.replace(sloped.variation, knots=curve.undone(knots)),
    )


def from_logarithm(
    curve: Curve, detector: Detector, observed: Observed
) -> tuple[Curve, Detector, Detector]:
    """From the noise of an image's logarithm: the whole curve, that noise, and the recorded one.

    The factors are taken to have the gamma law of speckle, whose logarithm has the variance ψ′(L)
    and the mean ψ(L) − log L, for L looks.
    """
    from scipy import optimize, special

    looks = optimize.brentq(lambda n: special.polygamma(1, n) - detector.sigma**2, 1e-3, 1e12)
    knots = _knots(observed)
    even = dataclasses.replace(detector, variation=None, lower=None, upper=None, readings=None)
    recorded = _with_lines(even, observed, knots, np.log((knots + curve.top) ** 2 / looks))
    recorded = dataclasses.replace(recorded, sigma=_root_mean_square(recorded, observed))
    scale = recorded.sigma / detector.sigma
    curve = curve._replace(scale=scale, lift=math.log(looks) - special.digamma(looks))
    zero = 0 * detector.gain
    working = dataclasses.replace(
        even, sigma=recorded.sigma, gain=zero, read_noise=zero + recorded.sigma, jpeg_sigma=0.0
    )
    return curve, working, recorded


def _knots(observed: Observed) -> np.ndarray:
    """For each channel. They crowd towards black, where curves bend most."""
    values = channels_last(observed.shown, observed.channel_axis)
    space = tuple(range(values.ndim - 1))
    low, high = np.nanmin(values, space)[:, None], np.nanmax(values, space)[:, None]
    return low + np.maximum(high - low, 1e-9) * np.linspace(0, 1, _KNOTS) ** 2


def _with_lines(
    detector: Detector, observed: Observed, knots: np.ndarray, logs: np.ndarray
) -> Detector:
    """With these log variances in place of its gain and read noise, and any variation kept."""
    lines, places = np.eye(len(knots))[..., None] * logs[None], None
    if (old := detector.variation) is not None:
        lines += [list(map(np.interp, knots, old.knots, each)) for each in old.by_value]
        places = old.by_place
    zero, shape = 0 * detector.gain, tuple(observed.y.shape[axis] for axis in observed.space)
    return dataclasses.replace(
        detector,
        gain=zero,
        offset=zero,
        background=zero,
        read_noise=zero + 1.0,
        variation=Variation(knots, lines, places, shape),
    )


def _root_mean_square(detector: Detector, observed: Observed) -> float:
    unfloored = dataclasses.replace(detector, sigma=0.0)
    return math.sqrt(np.mean(observed.seen(unfloored.local_std(observed.y, observed.mask)) ** 2))
