import numpy as np
import pytest
import skimage
from scipy import ndimage

from jaxsapg import scanners

ANGLES = np.arange(0, 180, 6.0)
PHANTOM = np.pad(skimage.transform.rescale(skimage.data.shepp_logan_phantom(), 0.1), (4, 12))
SINOGRAM = skimage.transform.radon(PHANTOM, ANGLES, circle=False)


def test_attenuation_undoes_the_dark_and_flat_fields(rng):
    depths, dark, beam = rng.random((7, 5)), rng.uniform(90, 110, 5), rng.uniform(1e3, 2e3, 5)
    counts, flats = dark + beam * np.exp(-depths), dark + beam + np.array([[-3.0], [3.0]])
    counts[2, 3], depths[2, 3] = 0, np.nan
    np.testing.assert_allclose(scanners.attenuation(counts, flats, dark), depths)


@pytest.mark.parametrize("shift", [0, -2.3, 4.5])
def test_the_centre_of_rotation_is_found_despite_a_level_in_the_air(shift, rng):
    moved = ndimage.shift(SINOGRAM, (shift, 0), order=1) + 0.3 + rng.normal(0, 0.02, SINOGRAM.shape)
    found = scanners.centre_of_rotation(moved, ANGLES)
    assert found == pytest.approx(len(SINOGRAM) // 2 + shift, abs=0.1)


def test_sensitivities_are_those_of_smooth_coils_up_to_a_phase():
    row, column = np.indices((64, 64)) / 64 - 0.5
    coils = np.stack([np.exp(row + 2j * column), np.exp(-row - 1j * row), 1 + 0j * row])
    coils /= np.linalg.norm(coils, axis=0)
    body = np.hypot(row, column) < 0.4
    found = scanners.coil_sensitivities(np.fft.fft2(coils * body), 16)
    assert abs(np.sum(found.conj() * coils, 0))[body].min() > 0.999


def test_whitened_coils_have_independent_noise_of_level_one(rng):
    root = np.array([[2, 0], [1j, 0.5]])
    noise = root @ (rng.normal(size=(2, 40_000)) + 1j * rng.normal(size=(2, 40_000)))
    covariance = scanners.coil_covariance(noise)
    np.testing.assert_allclose(covariance, root @ root.conj().T, atol=0.06)  # 3 × 4 / √40,000
    white = scanners.whiten_coils(noise, root @ root.conj().T)
    np.testing.assert_allclose(np.cov(np.vstack([white.real, white.imag])), np.eye(4), atol=0.025)


CENTRED = np.fft.fftshift(np.fft.fft2(np.ones((2, 32, 32))), (1, 2)) + 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: scanners.attenuation(np.ones((3, 4)), np.ones(3)), "views and the frames"),
        (lambda: scanners.attenuation(np.ones((3, 4)), np.ones(4), 5), "counts, flat, dark"),
        (lambda: scanners.centre_of_rotation(SINOGRAM.T, ANGLES), "last axis"),
        (lambda: scanners.centre_of_rotation(SINOGRAM, np.radians(ANGLES)), "in degrees"),
        (lambda: scanners.centre_of_rotation(SINOGRAM[32:], ANGLES), "leaves the detectors"),
        (lambda: scanners.coil_sensitivities(CENTRED, 8), "ifftshift"),
        (lambda: scanners.coil_sensitivities(np.ones((2, 8, 1)) * np.eye(8), 4), "lower the width"),
        (lambda: scanners.coil_covariance(np.ones((100, 4))), "coils must come first"),
        (lambda: scanners.whiten_coils(np.ones((2, 4)), np.ones((2, 2))), "dead coil"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
