"""The noise that JPEG's rounding adds, read from the pixels, in which its steps are still seen.

JPEG rounds the cosine transform of each 8×8 block to whole steps. A coefficient that it keeps errs
by step²/12. Those that it sets to 0 are lost detail, which is no noise.
"""

import numpy as np
from jaxtyping import Float

from jaxsapg._core.spectra import cosine_basis

_SIDE = 8
# From red, green and blue to the brightness and the two colour differences.
_MIXES = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
# What rounding the decoded pixels adds to a coefficient, by the number of channels. Steps of 1
# drown in it, and add little more.
_JITTER, _STEPS = {1: 0.3, 3: 0.45}, np.arange(2.0, 100.0)
# The share of blocks that may be off the steps, as where a channel was clipped.
_STRAYS = 0.05
# In the log likelihood. Chance gives under 10 to the best of all steps.
_LEAST_EVIDENCE, _FEWEST_COEFFICIENTS = 20.0, 3
_MOST_BLOCKS = 512
# At a quality of 95 about so many of the strongest coefficients have steps of 1 or 2.
_MOST_WITHOUT_STEPS = 14


def jpeg_spectrum(
    image: Float[np.ndarray, "rows columns channels"], sides: tuple[int, ...]
) -> Float[np.ndarray, "*frequencies channels channels"] | None:
    """At k / (2·side) cycles per pixel; None if the picture is no decoded JPEG."""
    channels = image.shape[-1]
    if channels not in (1, 3) or min(image.shape[:2]) < 4 * _SIDE:
        return None
    # Decoded pixels take every whole value, or finer ones.
    if np.diff(np.unique(image[:: len(image) // 16])).min(initial=np.inf) > 1:
        return None
    mixes = _MIXES if channels == 3 else np.ones((1, 1))
    bright = image @ mixes[0]
    corner = tuple(_block_edge(bright, axis) for axis in (0, 1))
    if not (variance := _rounding(bright, corner, _JITTER[channels])):
        return None
    power = np.zeros((sides[0] + 1, sides[1] + 1, channels))
    power[..., 0] = variance
    if channels == 3 and (own := _rounding(image @ mixes[1], corner, _JITTER[channels])):
        power[..., 1:] = own
    elif channels == 3:
        # Colours at half the resolution are interpolated, which hides their steps. The standard's
        # first steps are about those of the brightness.
        power[: sides[0] // 2, : sides[1] // 2, 1:] = 4 * variance
    back = np.linalg.inv(mixes)
    return np.einsum("ia,yxa,ja->yxij", back, power, back)


def _block_edge(field: np.ndarray, axis: int) -> int:
    """Where blocks begin along an axis, since a picture may have been cropped or turned."""
    lines = np.moveaxis(field, axis, 1)[:: field.shape[1 - axis] // 128 + 1, :1024]
    finest = cosine_basis(_SIDE)[:, -2:]

    def detail(start: int) -> float:
        """It is least in JPEG's own blocks, which have lost most of it."""
        runs = lines[:, start : start + (lines.shape[1] - _SIDE + 1) // _SIDE * _SIDE]
        return float(np.mean(np.log1p(np.abs(runs.reshape(-1, _SIDE) @ finest))))

    return min(range(_SIDE), key=detail)


def _rounding(field: np.ndarray, corner: tuple[int, ...], jitter: float) -> float:
    """The mean of step²/12 over the coefficients that were kept; 0 if they lie on no steps."""
    windows = np.lib.stride_tricks.sliding_window_view(field, (_SIDE, _SIDE))
    grid = windows[corner[0] :: _SIDE, corner[1] :: _SIDE]
    count = grid.shape[0] * grid.shape[1]
    chosen = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS), replace=False)
    # Four patterns hold only ±1/8, so a drawing's coefficients lie on steps there too.
    basis = np.delete(np.kron(*[cosine_basis(_SIDE)] * 2), [0, 4, 32, 36], 1)
    sizes = np.abs(grid[np.unravel_index(chosen, grid.shape[:2])].reshape(len(chosen), -1) @ basis)
    found = []
    for rank, number in enumerate(np.argsort(-sizes.mean(0))):
        # Drawings and sparse counts repeat their values, and a repeated one lies on some step.
        kept = np.unique(sizes[sizes[:, number] > _STEPS[0] / 2, number][:128].round(3))
        gaps = kept[None] - np.maximum(np.rint(kept[None] / _STEPS[:, None]), 1) * _STEPS[:, None]
        odds = _STEPS[:, None] * np.exp(-((gaps / jitter) ** 2) / 2) / (jitter * np.sqrt(2 * np.pi))
        evidence = np.log(_STRAYS + (1 - _STRAYS) * odds).sum(1)
        if evidence.max() > _LEAST_EVIDENCE:
            step = _STEPS[evidence.argmax()]
            found.append((step, np.count_nonzero(sizes[:, number] > step / 2)))
        elif rank >= _MOST_WITHOUT_STEPS and not found:
            break
    if len(found) < _FEWEST_COEFFICIENTS:
        return 0.0
    steps, counts = np.transpose(found)
    return float(np.average(steps**2, weights=counts)) / 12
