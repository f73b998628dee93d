"""Simulated CT and MRI scans, whose data come from scikit-image and NumPy."""

import matplotlib.cbook
import numpy as np
import skimage

import jaxsapg as js

_VIEWS_PER_PIXEL, _COILS, _ACCELERATION, _CALIBRATION = 60 / 256, 8, 4, 0.04


def scene(name: str, size: int) -> np.ndarray:
    """In 0–1: `head`, the MR slice among Matplotlib's samples; `phantom`; or `camera`."""
    if name == "head":
        with matplotlib.cbook.get_sample_data("s1045.ima.gz") as file:
            picture = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    else:
        picture = getattr(skimage.data, "shepp_logan_phantom" if name == "phantom" else name)()
    return skimage.transform.resize(picture / picture.max(), (size, size), anti_aliasing=True)


def _noise_level(clean: np.ndarray, snr_db: float) -> float:
    return float(np.sqrt(np.mean(np.abs(clean) ** 2)) / 10 ** (snr_db / 20))


def ct(
    picture: np.ndarray, snr_db: float, rng: np.random.Generator
) -> tuple[js.likelihoods.Gaussian, np.ndarray]:
    """The data and the truth. 256 pixels get 60 views."""
    angles = np.linspace(0, 180, round(_VIEWS_PER_PIXEL * len(picture)), endpoint=False)
    clean = skimage.transform.radon(picture, angles, circle=False)
    sigma, radon = _noise_level(clean, snr_db), js.operators.Radon(picture.shape, angles)
    return js.likelihoods.Gaussian(clean + rng.normal(0, sigma, clean.shape), radon, sigma), picture


def mri(
    picture: np.ndarray, snr_db: float, rng: np.random.Generator
) -> tuple[js.likelihoods.Gaussian, np.ndarray]:
    """The same under a smooth phase: a ring of coils, and random lines with a full centre."""
    size = len(picture)
    row, column = np.indices(picture.shape) / size - 0.5
    truth = picture * np.exp(2j * (row + column**2))
    turns = 2 * np.pi * np.arange(_COILS)[:, None, None] / _COILS
    distance = np.hypot(row - 0.6 * np.cos(turns), column - 0.6 * np.sin(turns))
    coils = np.exp(-(distance**2) / 0.3 + 1j * (turns + 3 * row * np.sin(turns)))
    coils /= np.linalg.norm(coils, axis=0)
    order = np.where(np.abs(np.fft.fftfreq(size)) < _CALIBRATION, -1, rng.random(size))
    lines = np.argsort(np.argsort(order)) < size // _ACCELERATION
    sigma, (real, imaginary) = _noise_level(truth, snr_db), rng.normal(size=(2, *coils.shape))
    y = np.fft.fft2(coils * truth, norm="ortho") + sigma * (real + 1j * imaginary)
    return js.likelihoods.Gaussian(y, js.operators.MultiCoil(coils, lines[:, None]), sigma), truth


SCANS = {"ct": ct, "mri": mri}
