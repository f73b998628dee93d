"""An image and its noise, in the one layout that the denoisers work on."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.arrays import Shape
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive
from jaxsapg._core.host import xp
from jaxsapg._core.observed import checked_axes, real_array
from jaxsapg._core.patches import Picture, channels_back, channels_last
from jaxsapg._core.printing import call_text
from jaxsapg.noise import Detector

# With more channels in a patch, it would have too few pixels.
_MOST_CHANNELS = 4


class Noise(NamedTuple):
    """Gaussian noise of any level and any stationary correlation.

    Attributes:
        std: Its standard deviation: a number, or an array that broadcasts to the image.
        correlation: A function like `Detector.patch_correlation`; None for independent noise.
    """

    std: Any
    correlation: Callable[[Shape, int], Any] | None = None

    def __repr__(self) -> str:
        return call_text(self)


AnyNoise = ArrayLike | Detector | Noise


class Noisy(NamedTuple):
    """With the channels last. `std` is a number, or has the image's shape."""

    y: Picture
    std: Any
    # Of the noise in a patch of all channels, on a grid that is `step` times coarser.
    correlation: Callable[[Shape, int], Any] | None
    channel_axis: int | None
    step: int = 1

    @staticmethod
    def of(y: ArrayLike, noise: AnyNoise, channel_axis: int | None) -> "Noisy":
        values = real_array("the image", y)
        check_finite("the image", values)
        if isinstance(noise, Detector):
            channel_axis = noise.channel_axis if channel_axis is None else channel_axis
            is_white = noise.spectrum is None
            noise = Noise(noise.local_std(values), None if is_white else noise.patch_correlation)
        checked_axes(values.shape, channel_axis)
        given, correlation = noise if isinstance(noise, Noise) else Noise(noise)
        std = real_array("the noise", given)
        check_positive("the noise", std)
        check_broadcasts("the noise", std, values.shape)
        if std.ndim:
            std = channels_last(xp.broadcast_to(std, values.shape), channel_axis)
        return Noisy(channels_last(values, channel_axis), std, correlation, channel_axis)

    def patch_correlation(self, sides: Shape) -> Any:
        return None if self.correlation is None else self.correlation(sides, self.step)

    def channel_sets(self, count: int | None = None) -> list[np.ndarray]:
        """The channels that are denoised together; by default a few at a time."""
        channels = self.y.shape[-1]
        return np.array_split(np.arange(channels), count or -(-channels // _MOST_CHANNELS))

    def only(self, channels: np.ndarray) -> "Noisy":
        def correlation(sides: Shape, _: int) -> Any:
            own = np.tile(np.isin(np.arange(self.y.shape[-1]), channels), math.prod(sides))
            return self.patch_correlation(sides)[np.ix_(own, own)]

        std = self.std[..., channels] if self.std.ndim else self.std
        return Noisy(self.y[..., channels], std, self.correlation and correlation, -1)

    def laid_out(self, sets: Sequence[Picture]) -> Any:
        """The results for the sets of channels, in the layout of the image that was given."""
        return channels_back(xp.concatenate(sets, -1), self.channel_axis)
