"""What is known of a detector's noise."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsapg._core.arrays import along, as_shape, is_traced, lifted
from jaxsapg._core.host import gaussian_filter, xp
from jaxsapg._core.observed import real_array
from jaxsapg._core.patches import channels_back, channels_last
from jaxsapg._core.printing import call_text
from jaxsapg._core.spectra import axis_frequencies, patch_covariance
from jaxsapg.likelihoods import ClippedGaussian, Gaussian, Likelihood
from jaxsapg.noise._bands import Spectrum, interpolated
from jaxsapg.noise._likelihood import DetectorNoise
from jaxsapg.noise._variation import Variation
from jaxsapg.operators import Operator

# Of the local mean that stands in for the signal, in pixels.
_SMOOTHING = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """The measurements that a `Detector` was fitted to.

    Attributes:
        channel: The channel of each reading of the variance.
        brightness: The mean of the patches behind it, in the units of the image.
        variance: The noise variance found in them.
        correlation: Of pixels 0, 1, 2, … apart in the flattest patches, texture included; empty
            if the image is too small.
        power: If they show correlated noise, its spectrum in the mean of the channels: up to a
            factor, and at the frequencies of `Detector.anisotropy`. Otherwise None.
    """

    channel: np.ndarray
    brightness: Float[np.ndarray, " readings"]
    variance: Float[np.ndarray, " readings"]
    correlation: Float[np.ndarray, " lags"]
    power: Float[np.ndarray, "..."] | None = None

    def __repr__(self) -> str:
        return call_text(self)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Detector:
    """A model of a detector's noise.

    Noise of variance gain·(signal − offset) + read_noise², perhaps correlated, perhaps clipped.
    White Gaussian noise has no gain, and pure photon noise no read noise. `gain`, `offset` and
    `read_noise` are in the units of the image: one number each, or one for each channel.

    One image shows only the signal at which the variance would vanish, offset − read_noise²/gain.
    Unless the offset was given, `measure` takes the possible one that is nearest to 0.

    Attributes:
        sigma: The root mean square of the noise over the image.
        gain: The value of one photon.
        offset: The value of no light.
        read_noise: The standard deviation of the noise in no light.
        spectrum: None for independent noise. Otherwise the power of the noise, divided by its
            standard deviation, as a matrix over the channels at 0, 1/24, 2/24, … cycles per pixel,
            averaged over the directions.
        lower: The value at which the data are clipped from below, or None.
        upper: The value at which they saturate, or None.
        background: The level of the image where it has no source: its darkest, if much of it is
            about that dark, and otherwise the offset.
        ndim: The number of spatial axes.
        channel_axis: Counted from the end, so negative; or None.
        readings: What was measured; None if the noise was given.
        anisotropy: How the power depends on the direction, or None: matrices A at evenly spaced
            frequencies from 0 to ½ along each axis. With S from `spectrum`, the power is √S·A·√S.
        variation: A further factor on the variance, by colour, brightness and place; or None.
        jpeg_sigma: The part of `sigma` that is the rounding of a JPEG.
        rival_sigma: Where an even texture and correlated noise fit the image about as well, the
            `sigma` of the reading that was not chosen; otherwise None.
    """

    sigma: float
    gain: Any
    offset: Any
    read_noise: Any
    spectrum: Float[np.ndarray, "bands channels channels"] | None = None
    lower: float | None = None
    upper: float | None = None
    background: Any = 0.0
    ndim: int = 2
    channel_axis: int | None = None
    readings: Readings | None = None
    anisotropy: Float[np.ndarray, "*frequencies channels channels"] | None = None
    variation: Variation | None = None
    jpeg_sigma: float = 0.0
    rival_sigma: float | None = None

    @property
    def counts_photons(self) -> bool:
        """Whether the variance grows with the signal."""
        return is_traced(self.gain) or bool(np.any(self.gain))  # see `scaled`

    @property
    def is_even(self) -> bool:
        """Whether all pixels of a channel have one level of noise."""
        return not self.counts_photons and self.variation is None

    @property
    def kind(self) -> str:
        """`"white"`, `"photon"`, `"correlated"` or `"correlated photon"`."""
        words = ["correlated"] * (self.spectrum is not None) + ["photon"] * self.counts_photons
        return " ".join(words) or "white"

    def std(self, signal: ArrayLike) -> Float[np.ndarray, "..."]:
        """The standard deviation of the noise at each value of a noise-free image."""
        values = real_array("the signal", signal)
        gain, offset, read = (
            self.per_channel(part, values.ndim)
            for part in (self.gain, self.offset, self.read_noise)
        )
        variance = gain * xp.maximum(values - offset, 0) + read**2
        if self.variation is not None:
            last = channels_last(xp.broadcast_to(values, variance.shape), self.channel_axis)
            variance = variance * channels_back(self.variation.factor(last), self.channel_axis)
        return xp.sqrt(variance)

    def local_std(self, y: ArrayLike, mask: ArrayLike | None = None) -> Float[np.ndarray, "..."]:
        """`std` for a noisy image, from its local mean, and at least a tenth of `sigma`."""
        values = real_array("the image", y)
        if self.is_even:
            return self.std(values)
        return xp.maximum(self.std(self._local_mean(values, mask)), 0.1 * self.sigma)

    def correlation(self, lag: int = 1, axis: int | None = None) -> float:
        """Between the noise of two pixels `lag` apart, averaged over the channels.

        Args:
            lag: In pixels.
            axis: The spatial axis along which they lie. Default: the mean over all.
        """
        if self.spectrum is None:
            return float(lag == 0)
        each = np.einsum("aii->ai", self._spectrum.covariance(self.ndim, lag)).mean(1)
        return float(each.mean() if axis is None else each[axis])

    def power_grid(self, shape: Iterable[int]) -> Float[np.ndarray, "..."]:
        """`power` with its directions, at the frequencies of `fftn` for this spatial shape."""
        if self.spectrum is None:
            return np.ones(as_shape(shape))
        return np.einsum("...ii->...i", self._spectrum.at(axis_frequencies(as_shape(shape)))).mean(
            -1
        )

    def power(self, frequency: ArrayLike) -> Float[np.ndarray, "..."]:
        """The noise power at these cycles per pixel, averaged over channels; 1 if it is white."""
        radius = np.abs(real_array("the frequency", frequency))
        if self.spectrum is None:
            return np.ones(radius.shape)
        return interpolated(np.einsum("bii->b", self.spectrum) / self.spectrum.shape[-1], radius)

    @property
    def channel_correlation(self) -> Float[np.ndarray, "channels channels"]:
        """Between the noise of the channels of one pixel."""
        if self.spectrum is None:
            return np.eye(np.size(self.read_noise))
        return self._spectrum.covariance(self.ndim)[0]

    def patch_correlation(
        self, sides: Iterable[int], step: int = 1
    ) -> Float[np.ndarray, "values values"]:
        """Between the noise of all values of a patch, which is flattened with its channels last.

        With a `step`, it is the covariance of the frequencies that a grid so much coarser holds,
        relative to that of white noise.
        """
        shape = as_shape(sides)
        if self.spectrum is None:
            return np.eye(math.prod(shape) * np.size(self.read_noise))
        cycles = axis_frequencies(tuple(max(64 // self.ndim, 2 * side) for side in shape))
        return patch_covariance(self._spectrum.at([each / step for each in cycles]), shape)

    def correlate(self, white: ArrayLike) -> Float[np.ndarray, "..."]:
        """Give this detector's correlations to independent noise of variance 1, which it keeps.

        So `std(signal) * correlate(rng.standard_normal(signal.shape))` simulates the noise.
        """
        values = real_array("the noise", white)
        if self.spectrum is None:
            return values
        last = channels_last(values, self.channel_axis)
        space = tuple(range(-1 - self.ndim, -1))
        shape = tuple(last.shape[axis] for axis in space)
        root = self._spectrum.root_at(axis_frequencies(shape, half=True)).astype(np.float32)
        modes = xp.fft.rfftn(last, axes=space)
        rows = (lifted(row, modes.ndim) for row in np.moveaxis(root, -2, 0))
        last = xp.fft.irfftn(xp.stack([xp.sum(modes * row, -1) for row in rows], -1), shape, space)
        return channels_back(last, self.channel_axis)

    def likelihood(self, y: ArrayLike, operator: Operator | None = None) -> Likelihood:
        """The density of y = Ax + this noise, for `estimate`, `sample` and `solve_map`.

        It is Gaussian, with each pixel's variance from `local_std`. Clipped values count as
        bounds, unless the noise is correlated. Call it outside `jit`.

        Args:
            y: The data, laid out as those that were measured.
            operator: A. Default: the identity.
        """
        data = real_array("the image", y)
        is_even = self.is_even and np.ptp(self.read_noise) == 0
        seen = Gaussian(data, operator, 1.0).observed
        sigma = float(np.max(self.read_noise)) if is_even else self.local_std(data, seen)
        if self.spectrum is not None:
            return DetectorNoise(data, operator, sigma, self._spectrum, self.channel_axis)
        if self.lower is None and self.upper is None:
            return Gaussian(data, operator, sigma)
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return ClippedGaussian(data, operator, sigma=sigma, lower=lower, upper=upper)

    def scaled(self, factor: float) -> "Detector":
        """The same detector with `factor` times the standard deviation at every signal."""
        return dataclasses.replace(
            self,
            sigma=self.sigma * factor,
            # A gain of 0 is never traced, so that the form of the noise stays known.
            gain=self.gain * factor**2 if self.counts_photons else self.gain,
            read_noise=self.read_noise * factor,
            jpeg_sigma=self.jpeg_sigma * factor,
        )

    def per_channel(self, values: Any, ndim: int) -> Any:
        """One number for each channel, shaped to broadcast against an image with `ndim` axes."""
        if self.channel_axis is None or np.ndim(values) == 0:
            return values
        return along(self.channel_axis % ndim, ndim, xp.asarray(values))

    def summary(self) -> dict[str, Any]:
        """The kind and the figures as plain data, with a list where channels have their own."""
        names = ("sigma", "gain", "offset", "read_noise", "background", "lower", "upper")
        return {
            "kind": self.kind,
            **{name: np.asarray(getattr(self, name)).tolist() for name in names},
            "jpeg_sigma": self.jpeg_sigma,
            "neighbour_correlation": self.correlation(),
            "channel_correlation": self.channel_correlation.tolist(),
        }

    def __str__(self) -> str:
        figures: dict[str, Any] = {}
        if self.counts_photons:
            figures = {"gain": self.gain, "offset": self.offset, "read noise": self.read_noise}
        elif np.ptp(self.read_noise):
            figures = {"by channel": self.read_noise}
        if self.spectrum is not None:
            each = [round(self.correlation(1, axis), 2) for axis in range(self.ndim)]
            figures["neighbours' correlation"] = (
                each if np.ptp(each) > 0.1 else round(np.mean(each), 2)
            )
            between = self.channel_correlation
            if len(between) > 1:
                figures["channels'"] = round(between[np.triu_indices_from(between, 1)].mean(), 2)
        figures |= {
            "from JPEG": self.jpeg_sigma or None,
            "clipped at": self.lower,
            "saturated at": self.upper,
        }
        parts = [f"{name} {_brief(value)}" for name, value in figures.items() if value is not None]
        return f"{self.kind} noise" + (f" ({', '.join(parts)})" if parts else "")

    def __repr__(self) -> str:
        return f"Detector({self}, sigma={self.sigma:.4g})"

    @property
    def _spectrum(self) -> Spectrum:
        assert self.spectrum is not None
        return Spectrum(self.spectrum, self.anisotropy)

    def _local_mean(self, values: np.ndarray, mask: ArrayLike | None) -> np.ndarray:
        axes = [axis for axis in range(-values.ndim, 0) if axis != self.channel_axis][-self.ndim :]
        # Over about the same number of pixels in any number of dimensions.
        width = (4 * math.pi * _SMOOTHING**2) ** (1 / self.ndim) / math.sqrt(4 * math.pi)

        def smoothed(field: np.ndarray) -> np.ndarray:
            return gaussian_filter(field, width, tuple(axes), truncate=3)

        if mask is None:
            return smoothed(values)
        seen = xp.broadcast_to(xp.asarray(mask, bool), values.shape)
        mean = xp.mean(values, where=seen)
        return mean + smoothed(xp.where(seen, values - mean, 0)) / (smoothed(1.0 * seen) + 1e-6)


def _brief(values: Any) -> str:
    each = [f"{value:.3g}" for value in np.ravel(values)]
    if len(each) > 4:
        return f"{np.min(values):.3g} to {np.max(values):.3g}"
    return each[0] if len(set(each)) == 1 else "/".join(each)
