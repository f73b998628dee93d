"""The noise level, measured where the blurred scene cannot be.

Small patches are decomposed into the patterns that a blurred natural scene excites least and most.
Among the flattest patches, the energy of the weakest patterns is σ² plus a leak of the scene whose
shape the PSF predicts; a straight-line fit removes the leak. The patches are chosen on the strong
patterns alone, in which white noise is independent, so the choice does not bias σ.
"""

import math

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxsapg._arrays import Shape, along
from jaxsapg._unknown import at_starts
from jaxsapg.psf import Parametric
from jaxsapg.restoration._observed import Observed

_PATCH_PIXELS = (144, 64, 36, 16, 9, 4)
_MOST_PATCHES = 6000
_FEWEST_PATCHES = 20
_FLAT_SHARE = 0.3
# Shares of the patterns, weakest first: below the first is noise, above the second texture.
_NOISE_PATTERNS, _TEXTURE_PATTERNS = 0.25, 0.35
# Where the scene hides the noise entirely the fit can reach zero. Keep this share of the variance.
_LEAST_SHARE = 0.1


def noise_level(observed: Observed) -> float | None:
    """σ in the units of the image, or None if there are too few whole patches to measure it."""
    usable = _unclipped(observed)
    extent = [observed.y.shape[axis] for axis in observed.space]
    for pixels in _PATCH_PIXELS:
        sides = _patch_sides(pixels, extent)
        patches = _patches(observed, usable, sides)
        if len(patches) >= _FEWEST_PATCHES:
            psf = observed.psf
            kernel = (
                np.asarray(at_starts(psf).kernel(), float) if isinstance(psf, Parametric) else psf
            )
            return _fit(patches, *_patterns(kernel, sides))
    return None


def least_noise(observed: Observed) -> float:
    """The rounding error of whole-number data, and in any case what float32 can resolve."""
    values = observed.values
    sample = values[:: max(len(values) // 4096, 1)]
    gaps = np.diff(np.unique(sample))
    step = gaps.min() if gaps.size else 0.0
    on_a_lattice = gaps.size >= 16 and np.allclose(
        gaps / step, np.round(gaps / step), rtol=0, atol=1e-3
    )
    return max(step / math.sqrt(12) if on_a_lattice else 0.0, 2e-4 * float(values.std()))


def _patch_sides(pixels: int, extent: list[int]) -> Shape:
    """As near a cube as the image allows, with room to slide along every long axis."""
    sides = dict.fromkeys(range(len(extent)), 1)
    for done, axis in enumerate(np.argsort(extent, kind="stable")):
        ideal = (pixels / math.prod(sides.values())) ** (1 / (len(extent) - done))
        sides[axis] = max(min(round(ideal), (extent[axis] + 1) // 2), 1)
    return tuple(sides.values())


def _unclipped(observed: Observed) -> Bool[np.ndarray, "..."] | None:
    """Observed pixels that are not piled up at either end of the range, where noise is cut off."""
    usable, values = observed.mask, observed.values
    for extreme in (values.min(), values.max()):
        if np.count_nonzero(values == extreme) > max(4, 1e-3 * values.size):
            usable = (observed.y != extreme) & (True if usable is None else usable)
    return usable


def _patches(
    observed: Observed, usable: np.ndarray | None, sides: Shape
) -> Float[np.ndarray, "n pixels"]:
    windows = sliding_window_view(observed.y, sides, observed.space)
    corners = windows.shape[: observed.y.ndim]
    if usable is None:
        count, candidates = math.prod(corners), None
    else:
        for axis, side in zip(observed.space, sides, strict=True):
            usable = np.asarray(sliding_window_view(usable, side, axis).all(-1))
        candidates = np.flatnonzero(usable)
        count = len(candidates)
    chosen = np.random.default_rng(0).choice(count, min(count, _MOST_PATCHES), replace=False)
    chosen = np.sort(chosen if candidates is None else candidates[chosen])
    patches = windows[np.unravel_index(chosen, corners)].reshape(len(chosen), math.prod(sides))
    return patches[np.ptp(patches, axis=1) > 0]  # an exactly flat patch was painted, not measured


def _patterns(psf: np.ndarray | None, sides: Shape) -> tuple[np.ndarray, np.ndarray]:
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
    return np.maximum(variances[:-1], 0), patterns[:, :-1]


def _fit(patches: np.ndarray, variances: np.ndarray, patterns: np.ndarray) -> float:
    centred = patches - patches.mean(1, keepdims=True)
    energy = (centred @ patterns) ** 2
    count = energy.shape[1]
    weak = max(int(_NOISE_PATTERNS * count), 1)
    texture = energy[:, max(int(_TEXTURE_PATTERNS * count), weak) : math.ceil(0.85 * count)].sum(1)
    share = max(_FLAT_SHARE, min(200 / len(patches), 1))
    level = energy[texture <= np.quantile(texture, share), :weak].mean(0)
    ceiling = float(level.mean())
    if weak < 8 or ceiling == 0:
        return math.sqrt(ceiling)

    design = np.stack([np.ones(weak), variances[:weak] / max(variances[weak - 1], 1e-30)], 1)
    fitted = np.full(weak, ceiling)
    for _ in range(5):  # weighted least squares, as each level's error is proportional to its mean
        floor, leak = np.linalg.lstsq(design / fitted[:, None], level / fitted)[0]
        if leak <= 0:
            return math.sqrt(ceiling)
        floor = max(floor, 1e-3 * ceiling)
        fitted = design @ (floor, leak)
    return math.sqrt(max(floor, _LEAST_SHARE * level[: weak // 4].mean()))
