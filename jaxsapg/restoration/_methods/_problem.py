"""What a method is given."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsapg._core.arrays import Shape, joined
from jaxsapg._core.compiling import brief_jit, filter_jit, jit
from jaxsapg._core.host import is_eager, on_host, xp
from jaxsapg._core.observed import Window
from jaxsapg._core.printing import call_text
from jaxsapg._core.random import normal
from jaxsapg._storage.programs import kept_jit
from jaxsapg.likelihoods import ClippedGaussian, Gaussian, Observation
from jaxsapg.noise import Detector
from jaxsapg.operators import Identity, Mask, Operator

# They give the share of the pixels that a mask keeps to about a fifth.
_IMPULSES = 24
# Values. A job on so many takes about 150 MB.
_MOST_IF_SMALL = 2**20


class Hints(NamedTuple):
    """What the plan decided for the built-in methods. None of it is ever traced."""

    # The share of the image's pixels that are missing or are outliers.
    missing: float
    # The image's standard deviation over that of its noise.
    signal_to_noise: float
    # Whether a gain or a spectrum was measured, which describe a real detector only roughly.
    is_noise_rough: bool
    # Whether the error can be estimated, and θ is to be moved to where it is least.
    refines: bool
    # Whether a rough θ will do: it is refined, or the blur or haze leaves more doubt than that.
    is_rough: bool
    # Whether most of the light is out of focus, so that no scene fits down to the noise.
    is_hazy: bool
    # Whether the image is dark but for small sources.
    is_mostly_dark: bool
    # In a blurred volume, the spreads of the scene's first and second differences, over σ.
    roughness: tuple[float, float] | None
    chain_steps: int | None
    progress: bool
    # The argument `operator`, as it acts on the data that were planned for; None for a picture.
    instrument: Operator | None = None
    # Whether the scene's channels are the two parts of a complex one.
    is_complex: bool = False
    # Which of the spatial axes is that of a time-lapse's frames.
    time: int | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The inverse problem that a method gets: y = Ax + noise, scaled to mean 0 and variance 1.

    Under a blur, the image lies in a frame of unobserved pixels. Under the argument `operator` the
    data may be complex and of any shape; they keep their mean, and are weighted so that their noise
    is white. A complex scene has its two parts as channels on a first axis. The arrays are NumPy's
    in a plain call and are traced under `jit`; `jax.numpy` takes both.

    Attributes:
        y: The data. Their values where they were not observed mean nothing.
        operator: A, from scenes of `shape` to data. Its `gram` is the structure of AᵀA.
        observed: True where y holds data; None if it does everywhere.
        detector: The noise model, in these units.
        std: The standard deviation of the noise: a number, or one for each entry of y.
        floor: The least value of the scene, or None.
        scale: One unit of the scene, in the units of the image.
        theta: The argument `theta` as the caller gave it, or None.
        space: The scene's spatial axes. In a `sample`, a further first axis numbers the patches.
        channel_axis: The axis of channels, or None.
        spacing: The size of a pixel along each spatial axis; None if all are equal.
        interior: The slices of y that hold the image, without its frame.
        start: A scene for iterations to begin at; None if the image has gaps.
        patches: The problem that `sample` gives, or None.
        hints: The plan's decisions for the built-in methods. Their layout may change.
        importance: The factor by which an error at each entry of y shows in the image. It varies
            only where a tone curve was undone.
        offset: A scene of 0, in the units of the image.
    """

    y: Float[Any, "..."]
    operator: Operator
    observed: Any
    detector: Detector
    std: Any
    floor: Any
    scale: Any
    theta: float | None
    space: Shape
    channel_axis: int | None
    spacing: tuple[float, ...] | None
    interior: Window
    start: Any
    patches: "Problem | None"
    hints: Hints
    importance: Any = 1.0
    offset: Any = 0.0

    @property
    def shape(self) -> Shape:
        """That of the scene."""
        return self.operator.shape

    @property
    def is_picture(self) -> bool:
        """Whether the data are a picture on the scene's own grid, as without `operator`."""
        return self.hints.instrument is None

    @property
    def sample(self) -> "Problem":
        """Representative patches of a large image, to fit parameters on; otherwise the problem."""
        return self.patches or self

    @property
    def is_blurred(self) -> bool:
        """Whether the operator is other than the identity."""
        return not isinstance(self.operator, Identity)

    def floored(self, scene: Any) -> Any:
        """The scene, raised to the `floor` if there is one."""
        return scene if self.floor is None else xp.maximum(scene, self.floor)

    def white_noise(self, key: PRNGKeyArray) -> Any:
        """A draw like y, with variance 1 in each real value."""
        return on_host(_normal_like(key, self.y))

    def likelihood(self, std: Any = None) -> Observation:
        """The Gaussian likelihood of the observed data. Under a blur, clipped values are bounds.

        Args:
            std: The standard deviation to assume. Default: the problem's.
        """
        std, lower, upper = (
            self.std if std is None else std,
            self.detector.lower,
            self.detector.upper,
        )
        # With no blur the estimate stays within the data's range, and bounds would change nothing.
        if not self.is_blurred or (lower is None and upper is None):
            return Gaussian(self.y, self.masked_operator, std)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        return ClippedGaussian(self.y, self.masked_operator, sigma=std, lower=lower, upper=upper)

    @functools.cached_property
    def masked_operator(self) -> Operator:
        """A, followed by the `Mask` of what was observed, as likelihoods take it."""
        return self.operator if self.observed is None else Mask(self.observed) @ self.operator

    @property
    def count(self) -> int:
        """About how many values were observed."""
        values = math.prod(part.stop - part.start for part in self.interior)
        return max(round(values * (1 - self.hints.missing)), 1)

    def predicted(self, x: Any) -> Any:
        """Ax, by a compiled function."""
        return _applied(self.operator, x) if self.is_blurred else x

    def blur_power(self, *, is_coarse: bool) -> Float[np.ndarray, "..."]:
        """|Ĥ|² at the frequencies of `fftn`: of the grid, or of one that suffices for patches."""
        shape = tuple(self.shape[axis] for axis in self.space)
        sides = (256 // 2 ** len(shape),) * len(shape) if is_coarse else shape
        if not self.is_blurred:
            return np.ones(sides)
        pairs = zip(sides, shape, strict=True)
        nearest = (np.rint(np.fft.fftfreq(side) * n).astype(int) for side, n in pairs)
        return self._blur_power[np.ix_(*nearest)]

    @functools.cached_property
    def _blur_power(self) -> Float[np.ndarray, "..."]:
        """From the response of AᵀA to one pixel, or for an instrument its mean over several."""
        impulse = np.zeros(self.shape, np.float32)
        impulse.flat[0] = 1
        with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
            if (instrument := self.hints.instrument) is None:
                response = np.asarray(_gram_times(self.operator, impulse), float)
            else:
                sides = np.take(self.shape, self.space)
                places = np.random.default_rng(0).integers(sides, size=(_IMPULSES, len(sides)))
                moved = (_normal_times(instrument, np.roll(impulse, p, self.space)) for p in places)
                pairs = zip(moved, places, strict=True)
                response = np.mean([np.roll(each, -p, self.space) for each, p in pairs], 0)
        first = tuple(slice(None) if axis in self.space else 0 for axis in range(impulse.ndim))
        return np.abs(np.fft.fftn(response[first]))

    def __repr__(self) -> str:
        return call_text(self, without=("interior", "start", "patches", "hints"))


def is_small(problem: Problem) -> bool:
    """Whether several jobs on it may run at once, in memory that no limit has allowed for."""
    return problem.y.size <= _MOST_IF_SMALL


@kept_jit
def _applied(operator: Operator, x: Array) -> Array:
    return operator(x)


@brief_jit
def _gram_times(operator: Operator, x: Any) -> Any:
    return operator.gram().times(x)


@filter_jit
def _normal_times(operator: Operator, x: Any) -> Array:
    return operator.adjoint(operator(x))


@jit
def _normal_like(key: PRNGKeyArray, y: Array) -> Array:
    return joined(normal(key, (2, *y.shape))) if jnp.iscomplexobj(y) else normal(key, y.shape)
