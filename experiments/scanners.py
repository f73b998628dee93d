"""Scans: simulated with scikit-image, SciPy and NumPy, and two real ones."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.cbook
import numpy as np
import skimage
from scipy import ndimage

import jaxsapg as js

_VIEWS_PER_PIXEL, _COILS, _ACCELERATION, _CALIBRATION = 60 / 256, 8, 4, 0.04


class Scan(NamedTuple):
    y: np.ndarray
    operator: js.operators.Operator
    sigma: float
    truth: np.ndarray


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


def ct(picture: np.ndarray, snr_db: float, rng: np.random.Generator) -> Scan:
    """256 pixels get 60 views."""
    angles = np.linspace(0, 180, round(_VIEWS_PER_PIXEL * len(picture)), endpoint=False)
    clean = skimage.transform.radon(picture, angles, circle=False)
    sigma, radon = _noise_level(clean, snr_db), js.operators.Radon(picture.shape, angles)
    return Scan(clean + rng.normal(0, sigma, clean.shape), radon, sigma, picture)


def mri(picture: np.ndarray, snr_db: float, rng: np.random.Generator) -> Scan:
    """Under a smooth phase: a ring of coils, and random lines with a full centre."""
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
    return Scan(y, js.operators.MultiCoil(coils, lines[:, None]), sigma, truth)


def _through(
    operator: js.operators.Operator,
    clean: np.ndarray,
    picture: np.ndarray,
    snr_db: float,
    rng: np.random.Generator,
) -> Scan:
    sigma = _noise_level(picture, snr_db)
    return Scan(clean + rng.normal(0, sigma, clean.shape), operator, sigma, picture)


def super_resolution(picture: np.ndarray, snr_db: float, rng: np.random.Generator) -> Scan:
    """A Gaussian blur of 1 pixel, and every other row and column."""
    psf, shape = np.asarray(js.psf.gaussian(1.0)), picture.shape
    operator = js.operators.Downsample(shape, 2) @ js.operators.Convolution(psf, shape)
    coarse = ndimage.convolve(picture, psf, mode="wrap")[::2, ::2]
    return _through(operator, coarse, picture, snr_db, rng)


def inpainting(picture: np.ndarray, snr_db: float, rng: np.random.Generator) -> Scan:
    """A random half of the pixels."""
    mask = js.operators.Mask(rng.random(picture.shape) < 0.5)
    return _through(mask, picture, picture, snr_db, rng)


def blur(picture: np.ndarray, snr_db: float, rng: np.random.Generator) -> Scan:
    """A Gaussian blur of 1.5 pixels."""
    psf = np.asarray(js.psf.gaussian(1.5))
    blurred = ndimage.convolve(picture, psf, mode="wrap")
    return _through(js.operators.Convolution(psf, picture.shape), blurred, picture, snr_db, rng)


SCANS = {
    "ct": ct,
    "mri": mri,
    "super-resolution": super_resolution,
    "inpainting": inpainting,
    "blur": blur,
}


class RealScan(NamedTuple):
    y: np.ndarray
    operator: js.operators.Operator
    score: Callable[[np.ndarray], float]


def head(file: Path, rng: np.random.Generator) -> RealScan:
    """60 of 256 lines, denser near the middle. The score is the PSNR against all lines."""
    kspace = np.load(file)
    coils, distance = js.scanners.coil_sensitivities(kspace, 24), np.fft.fftfreq(256, 1 / 256)
    lines = np.isin(distance, range(-12, 12))
    chances = np.where(lines, 0, 1 / (8 + np.abs(distance)))
    lines[rng.choice(256, 36, replace=False, p=chances / chances.sum())] = True
    whole = np.abs(js.operators.MultiCoil(coils).adjoint(kspace))

    def psnr(x: np.ndarray) -> float:
        return float(skimage.metrics.peak_signal_noise_ratio(whole, abs(x), data_range=whole.max()))

    return RealScan(kspace * lines, js.operators.MultiCoil(coils, lines[None]), psnr)


def tooth(file: Path, _: np.random.Generator) -> RealScan:
    """Every fourth view, with detectors in pairs. The score is the RMS error at the other views."""
    scan = np.load(file)
    fields = (scan[name].reshape(-1, 320, 2).sum(2) for name in ("counts", "flat", "dark"))
    sinogram, angles = js.scanners.attenuation(*fields).T, scan["angles"]
    is_used = np.arange(len(angles)) % 4 == 0
    centre = js.scanners.centre_of_rotation(sinogram[:, is_used], angles[is_used])

    def radon(views: np.ndarray) -> js.operators.Radon:
        return js.operators.Radon((224, 224), angles[views], detectors=320, centre=centre)

    def error(x: np.ndarray) -> float:
        return float(np.sqrt(np.mean((radon(~is_used)(x) - sinogram[:, ~is_used]) ** 2)))

    return RealScan(sinogram[:, is_used], radon(is_used), error)


REAL_SCANS = {"head": (head, "scanners/head.npy"), "tooth": (tooth, "scanners/tooth.npz")}
