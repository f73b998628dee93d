"""Whittle's likelihood of an image's spectrum under a blur, which needs no restoration."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsapg._core.arrays import along, total
from jaxsapg._core.observed import Observed
from jaxsapg._core.spectra import (
    centre,
    direction_basis,
    frequencies,
    is_compact,
    periodogram,
    radii,
    transfer,
    windowed_gain,
)

# In cycles over the image. Below this the window's leakage dominates.
_LOWEST = 3.0
# So many of the lowest modes all count. The finer ones show mostly noise, and are sampled.
_ALL_UP_TO, _FEWEST_MODES = 1000, 100
# Gaps are filled, which adds to the spectrum.
_LEAST_OBSERVED = 0.9
# Their means give a standard error.
_STRIPS = 16
# The scene's own repetitions make dips too.
_ECHOES = 4
# The sizes that are tried differ by this factor.
_SIZE_STEP = 1.033


class SpectrumFit(NamedTuple):
    # Minus the log-likelihood, up to a constant.
    loss: float
    # About how many independent modes show the scene above the noise.
    informative: float
    # Relative to the noise, the scene's power is level / frequency^exponent.
    level: float
    exponent: float
    # Of the noise, in the units of the image.
    std: float


class Spectrum:
    """An image's periodogram, to be fitted by power = scene·|Ĥ|² + noise.

    The scene's power follows a law of any exponent, and its logarithm a polynomial of some `degree`
    in the direction. It and the noise are fitted anew for each blur. With `is_averaged` the sharp
    scene is itself a mean over each pixel, as a photograph is; without, that softness counts toward
    the blur. The `noise` is white, or has the shape of a `Readings.power`. Frequencies count up
    to the `highest`, in cycles a pixel.
    """

    # More would only take longer: the law of the scene limits the fit.
    MOST_PIXELS = 2**16

    def __init__(
        self,
        observed: Observed,
        *,
        is_averaged: bool,
        noise: np.ndarray | None = None,
        degree: int = 4,
        highest: float = math.inf,
    ):
        space, axis, self._degree = observed.space, observed.channel_axis, degree
        most = self.MOST_PIXELS * (1 if axis is None else observed.y.shape[axis])
        middle = centre(np.broadcast_to(0, observed.y.shape), space, most).shape
        window = tuple(
            slice((n - m) // 2, (n + m) // 2) for n, m in zip(observed.y.shape, middle, strict=True)
        )
        (part,), self._unit = observed.windows([window]), observed.moments[1]
        self._is_whole = part.mask is None or part.mask.mean() >= _LEAST_OBSERVED
        field = part.filled(part.start) / self._unit
        self._field = field if axis is None else field.mean(axis)
        self._shape, self._spacing = self._field.shape, observed.spacing or 1.0

        radius = radii(self._shape).ravel()[: self._field.size // 2]  # the other half mirrors it
        modes = np.flatnonzero((radius > _LOWEST / max(min(self._shape), 16)) & (radius < highest))
        knee = np.sort(radius)[:_ALL_UP_TO][-1]
        chance = np.minimum(knee / radius[modes], 1) ** len(space)
        kept = np.random.default_rng(0).random(len(modes)) < chance
        self._modes, self._weights = modes[kept], 1 / chance[kept]
        power = periodogram(self._field, tuple(range(len(space))))
        self._power = power.ravel()[self._modes] + 1e-12
        self._cycles = frequencies(self._modes, self._shape)
        self._aperture = np.prod(np.sinc(self._cycles), 0) ** 2 if is_averaged else 1.0
        if noise is not None:
            from scipy import ndimage

            places = 2 * np.abs(self._cycles) * (np.array(noise.shape)[:, None] - 1)
            shape = ndimage.map_coordinates(noise / noise.mean(), places, order=1)
            self._power, self._aperture = self._power / shape, self._aperture / shape

    @property
    def has_modes(self) -> bool:
        return len(self._modes) >= _FEWEST_MODES

    def can_judge(self, kernel: np.ndarray) -> bool:
        return self._is_whole and self.has_modes and is_compact(kernel, self._shape)

    @functools.cached_property
    def _terms(self) -> np.ndarray:
        """Whose weighted sum is the logarithm of the scene's power."""
        sizes = np.linalg.norm(self._cycles.T / self._spacing, axis=1)
        directions = direction_basis(self._modes, self._shape, self._degree)
        return np.c_[-np.log(sizes), directions * math.sqrt(len(self._modes))]

    def fit(
        self, kernel: np.ndarray, order: int | None = None, to_beat: float = math.inf
    ) -> SpectrumFit:
        """The best fit under this blur, by Fisher scoring in the logarithms of the two powers.

        With an `order`, the scene's differences of that order are white, with the power `level`.
        It gives up once its steps gain too little to reach a loss of `to_beat`.
        """
        power, weights, terms = self._power, self._weights, self._terms
        gain = windowed_gain(kernel, self._shape).ravel()[self._modes] * self._aperture
        if order is not None:
            steps = 2 * np.sin(np.pi * self._cycles.T) / self._spacing
            gain, terms = gain / np.sum(steps**2, 1) ** order, np.ones((len(gain), 1)) * [0, 1]

        def fitted(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            scene = gain * np.exp(np.minimum(terms @ logs[:-1], 80))
            variance = scene + math.exp(min(logs[-1], 80)) + 1e-12
            return weights @ (np.log(variance) + power / variance), scene / variance, variance

        noise = np.median(power[gain <= np.quantile(gain, 0.3)]) / math.log(2)
        clear = (0.01 + (power > 4 * noise)) * gain / (gain + 0.01)
        start = np.linalg.lstsq(terms * clear[:, None], np.log(power / gain) * clear)[0]
        logs = np.r_[start, math.log(noise)]
        loss, share, variance = fitted(logs)
        for steps_left in range(30, 0, -1):
            slopes = np.c_[terms * share[:, None], 1 - share]
            weighted = slopes.T * weights
            step = np.linalg.solve(
                weighted @ slopes + 0.01 * np.eye(len(logs)), weighted @ (power / variance - 1)
            )
            while (trial := fitted(logs + step))[0] > loss and np.abs(step).max() > 1e-3:
                step /= 2
            gained, logs, (loss, share, variance) = loss - trial[0], logs + step, trial
            if gained < 0.02 or loss - steps_left * gained > 2 * to_beat:
                break
        level = math.exp(np.clip(np.mean(terms[:, 1:] @ logs[1:-1]) - logs[-1], -60, 60))
        # Under the window about half the modes are independent.
        return SpectrumFit(
            loss / 2,
            weights @ share**2 / 2,
            level,
            logs[0],
            math.exp(min(logs[-1], 80) / 2) * self._unit,
        )

    def best_size(self, family: Callable[[float], np.ndarray], low: float, high: float) -> float:
        """All are tried, since zeros in a kernel's spectrum give the fit many local minima."""
        sizes = low * _SIZE_STEP ** np.arange(np.log(high / low) // np.log(_SIZE_STEP) + 1)
        losses = [math.inf]
        for size in sizes:
            losses.append(self.fit(family(size), to_beat=min(losses)).loss)
        return float(sizes[np.argmin(losses[1:])])

    def echoes(self) -> list[tuple[float, float]]:
        """The lengths and angles of a picture's likeliest streaks: the dips of its cepstrum."""
        from scipy import ndimage

        logs = np.log(periodogram(self._field, (0, 1)) + 1e-12)
        ripples = logs - ndimage.gaussian_filter(logs, np.divide(self._shape, 20), mode="wrap")
        down, across = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        lengths = np.hypot(down, across)
        is_open = (down >= 0) & (lengths >= 3) & (lengths <= min(self._shape) / 4)
        dips = np.argsort(np.fft.ifft2(ripples).real[is_open])[:_ECHOES]
        angles = np.degrees(np.arctan2(-down, across))
        return list(zip(lengths[is_open][dips], angles[is_open][dips], strict=True))

    def edge_gain(self, kernel: np.ndarray, found: SpectrumFit) -> tuple[float, float]:
        """How much sparser the edges of Wiener's estimate are under a blur than under its reverse.

        The two have the same |Ĥ|, so only this tells them apart. Returns the relative difference in
        the mean root of the gradient, and its size in standard errors.
        """
        field, axes = self._field - self._field.mean(), tuple(range(self._field.ndim))
        for axis, n in enumerate(self._shape):
            inward = np.minimum(np.arange(n) + 0.5, n - np.arange(n) - 0.5) / (n / 8)
            field = field * along(axis, field.ndim, np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2)
        blur = transfer(kernel, self._shape)
        noise = np.maximum(radii(self._shape), 1e-3) ** np.clip(found.exponent, 0, 4) / found.level
        spectrum = np.fft.fftn(field) / (np.abs(blur) ** 2 + 3 * noise)

        def edges(adjoint: np.ndarray) -> np.ndarray:
            scene = np.fft.ifftn(spectrum * adjoint).real
            squares = total((scene - np.roll(scene, 1, axis)) ** 2 for axis in axes)
            return centre(squares**0.25, axes, int(0.75 ** len(axes) * scene.size)).ravel()

        own = edges(blur.conj())
        gaps = np.array([strip.mean() for strip in np.array_split(edges(blur) - own, _STRIPS)])
        error = gaps.std() / math.sqrt(_STRIPS)
        return gaps.mean() / (own.mean() + 1e-30), gaps.mean() / (error + 1e-30)
