import numpy as np
import pytest
from scipy import interpolate, stats

from jaxsapg import psf


def bell(width, reach, centre):
    places = np.moveaxis(np.indices([2 * reach + 1] * len(centre)), 0, -1) - reach
    return stats.multivariate_normal(centre, width**2).pdf(places)


@pytest.mark.parametrize("centre", [(3.4,), (3.4, -2.0), (0.0, 3.4, -2.0)])
@pytest.mark.parametrize("subtracted", [0, 100, 110])
def test_a_bead_gives_its_psf(centre, subtracted, rng):
    light = bell(1.5, 15 if centre[1:] else 60, centre)
    picture = rng.poisson(100 + 4000 * light / light.max()) - subtracted
    picture.flat[5] += 1000
    found = psf.clean(picture)
    assert found.background == pytest.approx(100 - subtracted, abs=3)
    assert found.shift == pytest.approx(centre, abs=0.06)
    places = np.moveaxis(np.indices(found.kernel.shape), 0, -1) - np.array(found.kernel.shape) // 2
    expected = stats.multivariate_normal(0 * np.array(centre), 1.5**2).pdf(places)
    # A pedestal of one count in a hundred left over would fail this.
    assert np.abs(found.kernel - expected).sum() < 0.09


@pytest.mark.parametrize(
    "kernel",
    [
        psf.box(15),
        psf.disk(6),
        psf.airy(2),
        np.pad(psf.motion(9, 30), 9),
        psf.gaussian(4)[8:-8, 8:-8],
        (1 + np.sum((np.indices((41, 41)) - 20) ** 2, 0) / 4) ** -1.5,
        psf.widefield((0.3, 0.1, 0.1), aperture=1.4, wavelength=0.5, index=1.5, shape=[31] * 3),
    ],
)
def test_an_exact_kernel_is_left_alone(kernel):
    assert psf.clean(kernel) is None


@pytest.mark.parametrize("ratio", [0.37, 0.5, 2.2])
def test_resampling_gives_each_pixel_the_light_within_it(ratio):
    def pixels(width, count):
        return np.diff(stats.norm(scale=width).cdf(np.arange(count + 1) - count // 2 - 0.5))

    found = psf.resample(np.outer(pixels(3, 30), pixels(2, 17)), (ratio, 1))
    expected = np.outer(pixels(3 * ratio, len(found)), pixels(2, 17))
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("count", [2, 3, 8, 9])
@pytest.mark.parametrize("ratio", [0.3, 0.8, 2.5])
def test_resampling_follows_scipys_monotone_cubic(rng, count, ratio):
    kernel = rng.normal(0.5, 1, (count, 40))
    found = psf.resample(kernel, (ratio, 1))
    edges = ratio * (np.arange(count + 1) - count // 2 - 0.5)
    totals = interpolate.PchipInterpolator(edges, np.insert(kernel.cumsum(0), 0, 0, 0))
    wanted = np.clip(np.arange(len(found) + 1) - len(found) // 2 - 0.5, edges[0], edges[-1])
    np.testing.assert_allclose(found, np.diff(totals(wanted), axis=0), atol=1e-12)
