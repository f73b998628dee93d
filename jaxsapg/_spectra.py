"""Periodograms of images whose borders do not wrap around."""

import numpy as np

from jaxsapg._arrays import Shape, along


def centre(field: np.ndarray, space: Shape, most_values: int) -> np.ndarray:
    """The middle part, with the proportions of the whole and at most about this many values."""
    share = min(most_values / field.size, 1) ** (1 / len(space))
    cuts = [int(n * (1 - share) / 2) if axis in space else 0 for axis, n in enumerate(field.shape)]
    return field[tuple(slice(cut, n - cut) for cut, n in zip(cuts, field.shape, strict=True))]


def periodogram(field: np.ndarray, space: Shape) -> np.ndarray:
    """|fftn|² under a Hann window, scaled so that white noise has its variance at every mode."""
    field = field - field.mean(space, keepdims=True)
    for axis in space:
        taper = np.hanning(field.shape[axis] + 2)[1:-1]
        field = field * along(axis, field.ndim, taper / np.sqrt(np.mean(taper**2)))
    return np.abs(np.fft.fftn(field, axes=space, norm="ortho")) ** 2
