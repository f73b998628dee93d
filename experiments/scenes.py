"""Simulated observations that several studies share."""

import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import centre
from experiments.measures import add_noise

_MARGIN = 12


def periodic_blur(
    truth: np.ndarray, psf: np.ndarray, snr_db: float, rng: np.random.Generator
) -> js.likelihoods.Gaussian:
    y, sigma = add_noise(ndimage.convolve(truth, psf, mode="wrap"), snr_db, rng)
    return js.likelihoods.Gaussian(y, js.operators.Convolution(psf, truth.shape), sigma)


def cropped_blur(
    scene: np.ndarray, psf: np.ndarray | None, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The blurred and the sharp crop. It stays clear of the scene's border, so its own is real."""
    inside = (
        min(shape[0], scene.shape[0] - 2 * _MARGIN),
        min(shape[1], scene.shape[1] - 2 * _MARGIN),
    )
    return centre(scene if psf is None else ndimage.convolve(scene, psf), inside), centre(
        scene, inside
    )
