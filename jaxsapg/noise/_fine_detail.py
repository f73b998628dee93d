"""The variance of white noise, read from the patterns that the scene excites least.

Each patch is decomposed into patterns, ordered from the weakest to the strongest. In the flattest
patches the weakest hold noise and a small leak of the scene, which is removed by comparison with
the stronger ones. Patches are never chosen on the patterns that are then measured, so the choice
does not bias the result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg._arrays import Shape, along

_FLAT_SHARES = (0.3, 0.55, 0.8)
# Patterns beyond this share, weakest first, follow shading more than texture.
_TEXTURE = 0.85
# Where the scene hides the noise, removing the leak could leave nothing. This share stays.
_LEAST_SHARE = 0.1


class _Groups(NamedTuple):
    """Where the weak and the middle patterns end, and how far to extrapolate from them."""

    weak: float
    middle: float
    most_leak: float


# A blur makes a few patterns far weaker than the rest, and their order certain.
_SHARP, _BLURRED = _Groups(0.3, 0.6, 0.7), _Groups(0.12, 0.26, 3.0)


class Level(NamedTuple):
    brightness: float
    variance: float
    # Both relative: the sampling error, and the excess of the middle patterns over the weak.
    error: float
    texture: float


class Detail(NamedTuple):
    """Mean energies of each patch, for two halves of the patterns that are measured in turn."""

    brightness: Float[np.ndarray, " patches"]
    weak: Float[np.ndarray, "patches 2"]
    middle: Float[np.ndarray, "patches 2"]
    # Of the patterns that are not in this half.
    roughness: Float[np.ndarray, "patches 2"]
    # Independent values of the weak patterns that one patch contributes.
    freedom: float
    # The scene's relative energy in the weak and the middle patterns, where a blur predicts it.
    scene: tuple[float, float] | None
    most_leak: float

    def level(self, among: Any = slice(None), scale: np.ndarray | None = None) -> Level:
        """In the flattest of some patches; if each has an expected variance, relative to that."""
        unit = 1 if scale is None else scale[among, None]
        weak, middle, roughness = (
            a[among] / unit for a in (self.weak, self.middle, self.roughness)
        )
        flat = self._flattest(roughness, weak + middle)
        low, mid = float(weak[flat].mean()), float(middle[flat].mean())
        error = math.sqrt(4 / (flat.sum() * self.freedom))
        scene_low, scene_mid = self.scene or (weak.mean() - low, middle.mean() - mid)
        leak = min(max(scene_low, 0) / max(scene_mid - scene_low, 1e-30), self.most_leak)
        variance = max(low - leak * (mid - low), _LEAST_SHARE * low)
        return Level(
            float(self.brightness[among] @ flat.sum(1) / flat.sum()),
            variance if mid > low * (1 + 2.5 * error) else (low + mid) / 2,
            error,
            max(mid / low - 1, 0) if low else 0.0,
        )

    def _flattest(self, roughness: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The largest share of the patches whose energy is that of the flattest, within error."""
        candidates = roughness <= np.quantile(roughness, _FLAT_SHARES, axis=0)[:, None]
        # A sharp edge can lie in one half of the patterns alone, and so pass for flat.
        candidates &= energy <= (3 + 5 / self.freedom**0.5) * np.median(energy[candidates[0]])
        counts = candidates.sum((1, 2))
        means = (candidates * energy).sum((1, 2)) / counts
        is_alike = means <= means[0] * (1 + 2 * math.sqrt(2 / (counts[0] * self.freedom)))
        return candidates[np.flatnonzero(is_alike)[-1]]


def fine_detail(
    patches: Float[np.ndarray, "patches pixels"], sides: Shape, psf: np.ndarray | None, worth: float
) -> Detail:
    brightness = patches.mean(1)
    variances, patterns = _expected_patterns(psf, sides)
    coefficients = (patches - brightness[:, None]) @ patterns
    if psf is None and len(patches) * worth >= 10:
        coefficients = _in_own_patterns(coefficients)
    energy = coefficients**2
    groups = _SHARP if psf is None or energy.shape[1] < 60 else _BLURRED
    count = energy.shape[1]
    rank, half = (np.arange(count) + 0.5) / count, np.arange(count)[:, None] % 2 == (0, 1)
    weak = (np.arange(count) < max(groups.weak * count, 2))[:, None] & half
    middle = (rank < groups.middle)[:, None] & half & ~weak
    if count < 8:
        weak = middle = half if count > 1 else np.ones((1, 2), bool)
    others = ~(weak | middle) & ((rank < _TEXTURE) | (count < 32))[:, None]
    weights = others / (energy[:: len(energy) // 500 + 1].mean(0)[:, None] ** 0.5 + 1e-20)
    means = (
        energy @ (g / np.maximum(g.sum(0), 1e-30)).astype(np.float32)
        for g in (weak, middle, weights)
    )
    low, mid, roughness = (mean.astype(float) for mean in means)
    scene = (
        (variances[weak.any(1)].mean(), variances[middle.any(1)].mean())
        if groups is _BLURRED
        else None
    )
    return Detail(brightness, low, mid, roughness, weak.sum() * worth, scene, groups.most_leak)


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
    turned = np.empty_like(coefficients)
    for own in (first, ~first):
        other = coefficients[~own].astype(float)
        scatter = other.T @ other
        # Where the data have no preference, the expected order stands.
        expected = np.median(np.linalg.eigvalsh(scatter)) * np.linspace(0, 1, size)
        patterns = np.linalg.eigh(scatter + np.diag(expected))[1]
        turned[own] = coefficients[own] @ patterns.astype(np.float32)
    return turned
