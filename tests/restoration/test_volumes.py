import numpy as np
import pytest
import skimage
from scipy import ndimage, signal

import jaxsapg as js
from experiments.scenes import widefield_stack
from jaxsapg._core.observed import Observed
from jaxsapg.restoration._methods import _penalised
from jaxsapg.restoration._plan._decisions import _roughness
from jaxsapg.restoration._plan._grid import is_hazy, middle
from jaxsapg.restoration._plan._patches import representative

OPTICS = {"aperture": 1.3, "wavelength": 520, "index": 1.515}
SPACE = (0, 1, 2)


def volume(y, psf):
    return Observed(y, None, psf, SPACE, None)


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def test_only_a_widefield_psf_is_hazy():
    y, spacing = np.zeros((64, 64, 64)), (200, 80, 80)
    assert is_hazy(volume(y, js.psf.widefield(spacing, **OPTICS)))
    assert not is_hazy(volume(y, js.psf.confocal(spacing, **OPTICS)))
    assert not is_hazy(volume(y, np.pad(js.psf.gaussian(1.5, 3), 20)))


@pytest.mark.parametrize(("size", "side"), [(8, 4), (8, 5), (9, 4), (9, 5), (5, 9)])
def test_cropping_a_psf_keeps_its_centre(size, side):
    cropped = middle(np.arange(size) - size // 2, [side])
    assert min(size, side - 1) <= len(cropped) <= side
    assert cropped[len(cropped) // 2] == 0


def test_the_patches_of_a_volume_are_a_small_part_of_it(rng):
    y = rng.random((64, 128, 128))
    for psf in (js.psf.gaussian(1.5, 3), js.psf.widefield((200, 80, 80), **OPTICS)):
        assert representative(volume(y, psf), 2**17).patches.y.size < y.size / 16


@pytest.mark.parametrize("order", [1, 2])
def test_the_roughness_that_starts_theta_is_that_of_a_gaussian_scene(rng, order):
    theta, psf, n = 0.5, js.psf.gaussian(1.0, 3), 48
    waves = (2 * np.sin(np.pi * np.fft.fftfreq(n))) ** 2
    roughness = sum(np.ix_(waves, waves, waves))
    roughness[0, 0, 0] = np.inf
    modes = np.fft.fftn(rng.standard_normal((n,) * 3)) / (theta * roughness ** (order / 2))
    y = ndimage.convolve(np.fft.ifftn(modes).real, psf, mode="wrap")
    y += 0.05 * rng.standard_normal(y.shape)
    assert 0.05 * _roughness(volume(y, psf), 0.05)[order - 1] == pytest.approx(1 / theta, rel=0.1)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("photons", [30, 300, 5000])
def test_a_widefield_stack_beats_richardson_lucy_without_a_warning(rng, photons):
    y, psf, truth = widefield_stack((32, 32, 32), photons, rng)
    result = js.restore(y, psf=psf)
    theirs = min(
        error(skimage.restoration.richardson_lucy(y, psf, count, clip=False), truth)
        for count in (2, 4, 8, 16, 32)
    )
    assert result.converged and not result.settings["refine"]
    assert error(result.image, truth) < 0.8 * theirs


@pytest.mark.slow
@pytest.mark.heavy
def test_a_stack_that_its_psf_cannot_fit_warns_and_loses_nothing_by_ending_early(rng, monkeypatch):
    _, psf, truth = widefield_stack((32, 32, 32), 5000, rng)
    # Less haze than the kernel calls for, which no scene above zero can explain.
    y = rng.poisson(signal.fftconvolve(truth, psf**1.5 / np.sum(psf**1.5), "same").clip(0))
    with pytest.warns(js.RestorationWarning, match="shading"):
        result = js.restore(y, psf=psf, noise="poisson")
    assert result.converged
    monkeypatch.setattr(_penalised, "ADMM", lambda **_: js.solvers.ADMM())
    with pytest.warns(js.RestorationWarning, match="shading"):
        strict = js.restore(y, psf=psf, noise="poisson").image
    assert error(result.image, truth) < error(strict, truth)
