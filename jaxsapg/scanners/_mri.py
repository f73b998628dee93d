"""The first steps with the k-space of several coils."""

from __future__ import annotations

import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxsapg._core.arrays import along
from jaxsapg._core.checks import check_count, check_finite


def _coil_data(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, complex)
    if array.ndim < 2:
        raise ValueError(f"{name} must have the coils along a first axis, not shape {array.shape}")
    check_finite(name, array)
    return array


def coil_sensitivities(kspace: ArrayLike, width: int = 24) -> Complex[np.ndarray, "coils ..."]:
    """The `sensitivities` of `operators.MultiCoil`, from the fully sampled centre of k-space.

    Each coil's picture from that centre, under a Hann window, is divided by their root sum of
    squares. So the object must fit the field of view, and its smooth phase goes into the result.

    Args:
        kspace: With shape (coils, ...), frequency 0 at index 0, and 0 where it was not sampled.
        width: How many frequencies about 0 were all sampled, along each axis.
    """
    values = _coil_data("kspace", kspace)
    check_count("width", width, 2)
    axes, window = tuple(range(1, values.ndim)), np.ones((1,) * values.ndim)
    for axis in axes:
        frequency = np.fft.fftfreq(n := values.shape[axis], 1 / n)
        is_central = (-width <= 2 * frequency) & (2 * frequency < width)
        window = window * along(
            axis, values.ndim, is_central * np.cos(np.pi * frequency / (width + 2)) ** 2
        )
    power, is_used = np.sum(abs(values) ** 2, 0), window[0] > 0
    if not is_used.flat[power.argmax()]:
        raise ValueError(
            "the largest value of kspace is far from index 0; apply np.fft.ifftshift to its "
            "spatial axes"
        )
    if count := np.count_nonzero(power[is_used] == 0):
        raise ValueError(f"{count} of the central frequencies were not sampled; lower the width")
    pictures = np.fft.ifftn(values * window, axes=axes)
    return pictures / np.maximum(np.linalg.norm(pictures, axis=0), np.finfo(float).tiny)


def coil_covariance(noise: ArrayLike) -> Complex[np.ndarray, "coils coils"]:
    """The covariance E[nnᴴ]/2 of the coils' noise, whose diagonal is σ² of each part.

    Args:
        noise: With shape (coils, ...): a scan with no excitation, or the far corners of k-space.
    """
    values = _coil_data("the noise", noise)
    samples = values.reshape(len(values), -1)
    samples = samples[:, samples.any(0)]
    if samples.shape[1] <= len(samples):
        raise ValueError(
            f"{len(samples)} coils need many more than {samples.shape[1]} samples; the coils must "
            "come first"
        )
    return samples @ samples.conj().T / (2 * samples.shape[1])


def whiten_coils(values: ArrayLike, covariance: ArrayLike) -> Complex[np.ndarray, "coils ..."]:
    """Remove the correlation between the coils' noise.

    L⁻¹·values, for LLᴴ = covariance: virtual coils with independent noise of σ = 1. Apply it to
    k-space and to the sensitivities alike, which leaves the scene as it is.
    """
    array, matrix = _coil_data("values", values), _coil_data("the covariance", covariance)
    if matrix.shape != (len(array),) * 2:
        raise ValueError(f"{len(array)} coils need a square covariance, not shape {matrix.shape}")
    if not np.allclose(matrix, matrix.conj().T) or np.linalg.eigvalsh(matrix).min() <= 0:
        raise ValueError("the covariance must be positive definite; leave out any dead coil")
    return np.tensordot(np.linalg.inv(np.linalg.cholesky(matrix)), array, 1)
