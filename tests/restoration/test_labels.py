"""`xarray.DataArray`s in and out of `restore`."""

import numpy as np
import pytest
import xarray as xr

import jaxsapg as js
from jaxsapg.restoration import Estimate, Method, Parameters

# The method below fits nothing.
pytestmark = pytest.mark.filterwarnings("ignore::jaxsapg.RestorationWarning")


class Blurred(Method):
    """It compiles next to nothing, and its result depends on the PSF, the mask and the noise."""

    def fit(self, key, problem):
        return Parameters(1.0)

    def apply(self, problem, parameters):
        return Estimate(problem.masked_operator.adjoint(problem.y / problem.std))


def restore(y, **options):
    return js.restore(y, prior=Blurred(), trust_psf=True, **options)


@pytest.fixture
def y(rng):
    coords = {"band": ["a", "b"], "north": np.arange(16) / 2, "east": np.arange(16) + 100}
    return xr.DataArray(rng.normal(size=(2, 16, 16)), coords, name="flux", attrs={"units": "Jy"})


def test_axes_are_matched_by_name_and_the_result_gets_the_labels(y, rng):
    mask, sigma = rng.random((16, 16)) < 0.9, rng.uniform(0.1, 0.2, 16)
    kernel = np.array([1.0, 2, 1])
    out = restore(
        y,
        channel_axis="band",
        mask=xr.DataArray(mask.T, dims=("east", "north")),
        sigma=xr.DataArray(sigma, dims="north"),
        psf=xr.DataArray(kernel, dims="north"),
    )
    noise_map = np.broadcast_to(sigma[:, None], y.shape)
    plain = restore(y.values, channel_axis=0, mask=mask, sigma=noise_map, psf=kernel[:, None])
    xr.testing.assert_identical(out.to_xarray(), y.copy(data=plain.image))
    xr.testing.assert_identical(plain.to_xarray("residual", like=y), out.to_xarray("residual"))
    assert out.to_xarray("residual").name == "flux_residual"
    with pytest.raises(ValueError, match="uncertainty=True"):
        out.to_xarray("std")
    with pytest.raises(ValueError, match="like="):
        plain.to_xarray()


def test_a_dask_backed_array_can_be_restored_and_stored(y, tmp_path):
    out = restore(y[0].chunk(8), sigma=0.1)
    js.io.save(tmp_path / "out.npz", out)
    loaded = js.io.load(tmp_path / "out.npz").result
    xr.testing.assert_identical(loaded.to_xarray(like=y[0]), out.to_xarray())
    with pytest.raises(ValueError, match="labels are for shape"):
        loaded.to_xarray(like=y)


def test_under_an_operator_only_the_residual_has_the_labels_of_the_data(y):
    out = restore(y[0], operator=js.operators.Diagonal(np.full((16, 16), 2.0)), sigma=0.1)
    assert out.to_xarray("residual").dims == ("north", "east")
    with pytest.raises(ValueError, match="like="):
        out.to_xarray()


def test_a_wrong_name_or_other_coordinates_are_refused(y):
    with pytest.raises(ValueError, match=r"one of \('band', 'north', 'east'\), not 'colour'"):
        js.restore(y, channel_axis="colour")
    with pytest.raises(ValueError, match="DataArray"):
        js.restore(y.values, time_axis="band")
    with pytest.raises(ValueError, match="reindex_like"):
        js.restore(y, channel_axis="band", mask=(y > -2)[:, ::-1])
