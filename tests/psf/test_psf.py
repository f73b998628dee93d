import numpy as np
import pytest
from scipy import stats

from jaxsapg import psf


def test_parametric_psfs_match_their_formulas():
    def kernel(family, **values):
        return np.asarray(psf.Parametric(family, reach=6, **values).kernel())

    np.testing.assert_allclose(kernel("gaussian", width=1.5), psf.gaussian(1.5), atol=1e-7)
    slanted = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 2.25]]).pdf(
        np.moveaxis(np.indices((13, 13)) - 6, 0, -1)
    )
    np.testing.assert_allclose(
        kernel("anisotropic", width_y=1, width_x=1.5, correlation=0.6),
        slanted / slanted.sum(),
        atol=1e-6,
    )
    moffat = kernel("moffat", width=2, exponent=2.5)
    assert moffat[6, 8] == pytest.approx(moffat[6, 6] / 2, rel=1e-5)
    assert np.abs(kernel("disk", radius=3.2) - np.pad(psf.disk(3.2), 3)).sum() < 0.08


def test_a_prepared_kernel_has_sum_one_and_keeps_its_centre():
    np.testing.assert_allclose(psf.prepare([0, 0, 1, 3, 0], ndim=1), [0, 0.25, 0.75])
    np.testing.assert_allclose(psf.prepare("box:3"), np.full((3, 3), 1 / 9))
    assert psf.prepare("Moffat").family == "moffat"
