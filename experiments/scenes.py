"""Simulated observations that several studies share."""

import numpy as np
from scipy import ndimage, signal

import jaxsapg as js
from experiments.bench import centre
from experiments.measures import add_noise

_MARGIN = 12


def shake(rng: np.random.Generator, length: float) -> np.ndarray:
    """The track of a hand whose velocity wanders, `length` pixels along its longer side."""
    heading = rng.standard_normal(2)
    kicks = np.vstack([heading / np.hypot(*heading), 0.09 * rng.standard_normal((400, 2))])
    track = signal.lfilter([1], [1, -0.995], kicks, axis=0).cumsum(0)
    track = (track - track.mean(0)) * (length - 1) / np.ptp(track, axis=0).max()
    reach = int(abs(track).max()) + 1
    # Each instant is shared among its four nearest pixels.
    rows, columns = (1 - abs(track.T[..., None] - np.arange(-reach, reach + 1))).clip(0)
    return rows.T @ columns / len(track)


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


def widefield_stack(
    shape: tuple[int, ...], photons: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, a PSF as large as the stack, and the truth: solid and hollow cells, some outside.

    The brightest voxel of the blurred stack expects this many photons.
    """
    psf = js.psf.widefield((200, 80, 80), aperture=1.3, wavelength=520, index=1.515, shape=shape)
    scene = np.zeros([n + n // 2 for n in shape], np.float32)
    for _ in range(max(scene.size // 12_000, 12)):
        radii = rng.uniform(3, 9) * np.array([0.6, 1, 1]) * rng.uniform(0.8, 1.25, 3)
        places = zip(np.ogrid[tuple(map(slice, scene.shape))], scene.shape, radii, strict=True)
        squares = sum(((i - rng.uniform(0, n)) / radius) ** 2 for i, n, radius in places)
        scene[(squares < 1) & (squares >= rng.choice([0, 0.45]))] = rng.uniform(0.3, 1)
    inside = tuple(slice(n // 4, n // 4 + n) for n in shape)
    blurred = signal.fftconvolve(scene, psf, "same")[inside].clip(0)
    gain = photons / blurred.max()
    return rng.poisson(gain * blurred).astype(float), psf, gain * scene[inside]
