"""The variance of white noise, read from the patterns that the scene excites least.

Each patch is decomposed into patterns, ordered from the weakest to the strongest. In the flattest
patches the weakest hold noise and a small leak of the scene, which is removed by comparison with
the stronger ones. Patches are never chosen on the patterns that are then measured, so the choice
does not bias the result.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._core.arrays import Shape, along
from jaxsapg._core.host import eigh, scalar, xp

# Of the patches. More of them give a more precise level, as long as they are as flat.
_FLAT_SHARES = (0.3, 0.55, 0.8)
# Patterns beyond this share, weakest first, follow shading more than texture.
_TEXTURE = 0.85
# Where the scene hides the noise, removing the leak could leave nothing. This share stays.
_LEAST_SHARE = 0.1
_TINY = 1e-30
# Where the weakest, the weak and the middle patterns end, as shares of them all. A blur makes a few
# far weaker than the rest.
_SHARP_GROUPS, _BLURRED_GROUPS = (0.15, 0.3, 0.6), (0.06, 0.12, 0.26)
# Bounds on the scene's leak, whose estimate divides by a small and noisy difference.
_MOST_EXTRAPOLATION, _MOST_SHARP_LEAK = 3.0, 0.7


class Level(NamedTuple):
    brightness: float
    variance: float
    # Both relative: the error, and the excess of the middle patterns over the weak.
    error: float
    texture: float


class Detail(NamedTuple):
    """Each patch's mean square in its weakest, weak and middle principal components.

    There are two columns, for the even and the odd components. Each is chosen by the other.
    """

    brightness: Float[np.ndarray, " patches"]
    # The weakest patterns are the first half of the weak ones.
    weakest: Float[np.ndarray, "patches 2"]
    weak: Float[np.ndarray, "patches 2"]
    middle: Float[np.ndarray, "patches 2"]
    # Of the patterns that are not measured in this half.
    roughness: Float[np.ndarray, "patches 2"]
    # Independent values of the weak patterns that one patch contributes.
    freedom: float
    # Where a blur predicts it, the scene's energy in the weak patterns over the rise to the middle.
    leak: float | None

    def level(self, among: np.ndarray | slice = slice(None)) -> Level:
        """The noise variance in the flattest of these patches, without any of NaN roughness."""
        flat = self._flattest(self.roughness[among], self.weak[among] + self.middle[among])
        weakest, weak, middle, brightness = (
            xp.sum(values[among] * flat) / flat.sum() + _TINY
            for values in (self.weakest, self.weak, self.middle, self.brightness[:, None])
        )
        error = xp.sqrt(4 / (flat.sum() * self.freedom))
        shows_scene = middle > weak * (1 + 2.5 * error)
        rest = xp.maximum(weak - self._scene_in(weakest, weak, middle), _LEAST_SHARE * weak)
        variance = xp.where(shows_scene, rest, (weak + middle) / 2)
        error = xp.hypot(error, shows_scene * xp.log(weak / rest) / 2)
        return Level(*map(scalar, (brightness, variance, error, xp.maximum(middle / weak - 1, 0))))

    def _scene_in(self, weakest: float, weak: float, middle: float) -> float:
        """The scene's part of the energy of the weak patterns."""
        if self.leak is not None:
            return self.leak * (middle - weak)
        # The scene's part falls about geometrically from group to group, and the noise's does not.
        first = xp.maximum(2 * (weak - weakest), 0)
        second = middle - weak - first / 2
        rest = xp.minimum(first / xp.maximum(second - first, _TINY), _MOST_EXTRAPOLATION)
        return xp.minimum(first * (0.5 + rest), _MOST_SHARP_LEAK * (middle - weak))

    def _flattest(self, roughness: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The largest share of the patches whose energy is that of the flattest, within error."""
        limits = xp.nanquantile(roughness, np.array(_FLAT_SHARES), axis=0)
        candidates = roughness[None] <= limits[:, None]
        # A sharp edge can lie in one half of the patterns alone, and so pass for flat.
        typical = xp.nanmedian(xp.where(candidates[0], energy, np.nan))
        candidates &= energy[None] <= (3 + 5 / self.freedom**0.5) * typical
        counts = candidates.sum((1, 2))
        means = (candidates * energy[None]).sum((1, 2)) / counts
        is_alike = means <= means[0] * (1 + 2 * xp.sqrt(2 / (counts[0] * self.freedom)))
        return candidates[xp.max(is_alike * np.arange(len(_FLAT_SHARES)))]


def fine_detail(
    patches: Float[np.ndarray, "patches pixels"], sides: Shape, psf: np.ndarray | None, worth: float
) -> Detail:
    brightness = patches.mean(1)
    variances, patterns = _expected_patterns(psf, sides)
    coefficients = (patches - brightness[:, None]) @ patterns
    if psf is None and len(patches) * worth >= 10:
        coefficients = _in_own_patterns(coefficients)
    energy = coefficients**2
    count = energy.shape[1]
    is_blurred = psf is not None and count >= 60
    index, half = np.arange(count)[:, None], np.arange(count)[:, None] % 2 == (0, 1)
    weakest, weak, middle = (
        half & (index < max(share * count, 2))
        for share in (_BLURRED_GROUPS if is_blurred else _SHARP_GROUPS)
    )
    middle &= ~weak
    if count < 8:
        weakest = weak = middle = half | (count == 1)
    others = ~(weak | middle) & ((index < _TEXTURE * count) | (count < 32))
    weights = others / (energy[:: len(energy) // 500 + 1].mean(0)[:, None] ** 0.5 + 1e-20)

    def mean_over(group: np.ndarray) -> np.ndarray:
        return (energy @ (group / (group.sum(0)[None] + _TINY)).astype(np.float32)).astype(float)

    low, mid = (variances[group.any(1)].mean() for group in (weak, middle))
    return Detail(
        brightness,
        mean_over(weakest),
        mean_over(weak),
        mean_over(middle),
        mean_over(weights),
        weak.sum() * worth,
        min(max(low, 0) / max(mid - low, 1e-30), _MOST_EXTRAPOLATION) if is_blurred else None,
    )


def _expected_patterns(psf: np.ndarray | None, sides: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The variances, rising, and the patterns of a blurred scene with a 1/frequency² spectrum."""
    ndim = len(sides)
    kernel = np.ones([1] * ndim) if psf is None else psf
    grid = [1 if side == 1 else 4 * side + n for side, n in zip(sides, kernel.shape, strict=True)]
    flat_axes = tuple(axis for axis, side in enumerate(sides) if side == 1)
    transfer = np.fft.fftn(kernel.sum(flat_axes, keepdims=True), grid, range(ndim))
    roughness = sum(
        along(i, ndim, 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(n))) for i, n in enumerate(grid)
    )
    correlation = np.fft.ifftn(np.abs(transfer) ** 2 / (roughness + 1e-3)).real
    place = np.indices(sides).reshape(ndim, -1)
    covariance = correlation[tuple(place[:, :, None] - place[:, None, :])]
    # A large common offset makes the constant pattern the last, and it is dropped.
    variances, patterns = np.linalg.eigh(covariance + 1e3 * correlation.max())
    return variances[:-1], patterns[:, :-1].astype(np.float32)


def _in_own_patterns(coefficients: Float[np.ndarray, "patches patterns"]) -> np.ndarray:
    """In the image's own principal components, which know of its stripes and weaves.

    Each half of the image gets the other's, since patterns fitted to noise would underrate it.
    """
    count, size = coefficients.shape
    first = np.arange(count) * 6 // count % 2 == 0
    turned = []
    for own in (first, ~first):
        other = coefficients[~own].astype(float)
        scatter = other.T @ other
        # Where the data have no preference, the expected order stands.
        expected = xp.median(eigh(scatter)[0]) * np.linspace(0, 1, size)
        patterns = eigh(scatter + xp.diag(expected))[1]
        turned.append(coefficients[own] @ patterns.astype(np.float32))
    return xp.concatenate(turned)[np.argsort(np.argsort(~first, kind="stable"))]
