import numpy as np
import pytest
from scipy import special

from jaxsapg import psf


def test_the_airy_pattern_encloses_rayleigh_s_share_of_the_light():
    kernel = psf.parse("airy:12")
    radius = np.hypot(*(np.indices(kernel.shape) - len(kernel) // 2))
    v = special.jn_zeros(1, 1) * np.array([0.5, 1, 2, 8])
    enclosed = 1 - special.j0(v) ** 2 - special.j1(v) ** 2
    found = np.array([kernel[radius <= r].sum() for r in (6, 12, 24, 96)])
    np.testing.assert_allclose(found / found[-1], enclosed / enclosed[-1], atol=0.01)


def test_a_small_aperture_has_the_classical_profiles():
    kernel = psf.widefield((10, 0.3, 0.3), aperture=0.1, wavelength=0.5, index=1.3, shape=[41] * 3)
    steps, kernel = np.arange(1, 21), kernel / kernel[20, 20, 20]
    v = 2 * np.pi * 0.1 * 0.3 * steps / 0.5
    np.testing.assert_allclose(kernel[20, 20, 21:], (2 * special.j1(v) / v) ** 2, atol=3e-3)
    along = np.sinc(10 * steps * 0.1**2 / (2 * 1.3 * 0.5)) ** 2
    np.testing.assert_allclose(kernel[21:, 20, 20], along, atol=3e-3)


def test_a_large_aperture_matches_a_sum_of_polarised_plane_waves():
    kernel = psf.widefield(
        (0.2, 0.03, 0.03), aperture=1.4, wavelength=0.5, index=1.5, shape=[9] * 3
    )
    u, v = np.meshgrid(*[np.linspace(-1, 1, 300)] * 2)
    u, v = (each[np.hypot(u, v) < 1.4 / 1.5] for each in (u, v))
    w = np.sqrt(1 - u**2 - v**2)
    # Light polarised along x, after an aplanatic lens has bent each ray.
    field = np.array([1 - u**2 / (1 + w), -u * v / (1 + w), -u]) / np.sqrt(w)

    def intensity(z, r):
        waves = (np.exp(6j * np.pi * (z * w + r * across)) for across in (u, v))
        return sum(np.sum(np.abs(field @ wave) ** 2) for wave in waves)

    expected = np.array([[intensity(0.2 * z, 0.03 * r) for r in range(5)] for z in range(5)])
    np.testing.assert_allclose(
        kernel[4:, 4, 4:] / kernel.max(), expected / expected[0, 0], atol=5e-3
    )


def test_a_pinhole_lies_between_the_product_of_the_psfs_and_the_laser_s_alone():
    lens = {"aperture": 1.2, "index": 1.33, "shape": (7, 15, 15)}
    laser, light = (psf.widefield((0.2, 0.02, 0.02), wavelength=w, **lens) for w in (0.45, 0.6))
    for pinhole, expected in ((0.1, laser * light), (30, laser)):
        kernel = psf.confocal(
            (0.2, 0.02, 0.02), wavelength=0.6, excitation=0.45, pinhole=pinhole, **lens
        )
        np.testing.assert_allclose(kernel / kernel.max(), expected / expected.max(), atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"), [({"index": 1.0}, "below the index"), ({"wavelength": 500}, "units")]
)
def test_impossible_optics_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        psf.widefield((0.1, 0.1), **{"aperture": 1.2, "index": 1.33, "wavelength": 0.5} | change)
