import importlib.util
import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import jaxsapg as js
from jaxsapg._core.observed import Observed
from jaxsapg._storage import limits
from jaxsapg.restoration._methods import _penalised
from jaxsapg.restoration._tiles import _survey, _tile
from jaxsapg.restoration._tiles._layout import lay_out

PSF = js.psf.gaussian(1.0)


def scene(shape, rng):
    """Plateaus of several levels."""
    return 20 + 15 * np.digitize(
        ndimage.gaussian_filter(rng.normal(size=shape), 5), [-0.03, 0, 0.03]
    )


@pytest.fixture
def y(rng):
    return ndimage.convolve(scene((96, 112), rng) * 1.0, PSF) + rng.normal(size=(96, 112))


@pytest.fixture
def solves(monkeypatch):
    """A list that gains an entry for each tile that is solved."""
    calls, solved = [], _tile.restored
    monkeypatch.setattr(_tile, "restored", lambda *given: calls.append(1) or solved(*given))
    return calls


def distance(a, b):
    return np.sqrt(np.mean((np.asarray(a) - b) ** 2))


def inner_distance(a, b):
    """Leaving out the image's own border, which a frame joins to that of the image or the tile."""
    return distance(a[4:-4, 4:-4], b[4:-4, 4:-4])


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.lists(st.tuples(st.integers(1, 120), st.integers(8, 70)), min_size=1, max_size=3))
def test_the_cores_cover_the_image_once_and_the_windows_share_a_shape(axes):
    shape, sides = zip(*axes, strict=True)
    whole = Observed(np.zeros(shape), None, None, tuple(range(len(shape))), None)
    places = lay_out(whole, sides, 1.0).places
    for place in places:
        whole.y[place.kept] += 1
        for window, kept, n in zip(place.window, place.kept, shape, strict=True):
            assert window.start == 0 or kept.start - window.start >= 16
            assert window.stop == n or window.stop - kept.stop >= 16
    assert np.all(whole.y == 1)
    assert len({whole.y[place.window].shape for place in places}) == 1


def test_tiles_that_are_chosen_for_a_light_sheet_volume_fit_in_memory():
    whole = Observed(
        np.broadcast_to(0.0, (256, 1024, 1024)), None, js.psf.gaussian(1.5, 3), (0, 1, 2), None
    )
    layout = lay_out(whole, "auto", 1.0)
    assert np.prod(layout.grid) <= 2**23
    assert np.prod(layout.grid) * len(layout.places) < 2 * whole.y.size


def test_tiles_agree_with_the_whole(y):
    whole, tiled = js.restore(y, psf=PSF), js.restore(da.from_array(y, 40), psf=PSF, tile=48)
    assert tiled.settings["tiles"] == [2, 3] and tiled.converged
    assert isinstance(tiled.image, np.ndarray)
    assert inner_distance(tiled.image, whole.image) < 0.1 * whole.sigma
    assert distance(tiled.residual, whole.residual) < 0.05 * whole.sigma
    np.testing.assert_allclose(tiled.data, y, rtol=1e-6)


@pytest.mark.slow
def test_the_noise_and_the_light_are_those_of_the_whole_image(rng, monkeypatch):
    monkeypatch.setattr(_survey, "_PILOT_VALUES", 48**2)
    monkeypatch.setattr(_survey, "_BLOCK_VALUES", 32**2)
    # Spots that the prior dims, on one side only, so that each tile loses its own share of light.
    truth = np.full((128, 192), 3.0)
    truth[8::16, 8:96:16] = 300
    y = 4 * rng.poisson(ndimage.convolve(truth, PSF) + scene(truth.shape, rng))
    whole = js.restore(y, psf=PSF, noise="poisson", gain=4, offset=0, theta=0.012)
    tiled = js.restore(y, psf=PSF, noise="poisson", gain=4, offset=0, theta=0.012, tile=64)
    assert tiled.sigma == pytest.approx(whole.sigma, rel=0.02)
    assert distance(tiled.image, whole.image) < 0.1 * whole.sigma
    assert abs(tiled.residual.mean()) < 1e-4 * y.mean()


def test_a_job_that_does_not_fit_is_tiled_and_one_that_fits_is_not(y, tmp_path, monkeypatch):
    stored = zarr.create_array(tmp_path / "y.zarr", data=y, chunks=(32, 32))
    whole = js.restore(stored, psf=PSF, checkpoint=tmp_path / "tiles")
    assert "tiles" not in whole.settings and not (tmp_path / "tiles").exists()
    monkeypatch.setattr(limits, "MOST_VALUES", y.size)
    monkeypatch.setattr("jaxsapg.restoration._tiles._layout._MOST_VALUES", 90**2)
    monkeypatch.setattr(_survey, "_PILOT_VALUES", 64**2)
    tiled = js.restore(stored, psf=PSF, theta=whole.theta, checkpoint=tmp_path / "tiles")
    assert isinstance(tiled.image, da.Array) and max(tiled.settings["tiles"]) > 1
    assert inner_distance(tiled.image, whole.image) < 0.1 * whole.sigma
    assert len(tiled.plot().axes) >= 3
    js.io.save(tmp_path / "result.npz", tiled)
    np.testing.assert_array_equal(js.io.load(tmp_path / "result.npz").result.image, tiled.image)


def test_only_tiles_that_are_missing_or_whose_inputs_changed_are_solved(y, tmp_path, solves):
    def restored(data=y, **options):
        solves.clear()
        options = {"theta": 0.3, "tile": 48, "checkpoint": tmp_path} | options
        return js.restore(data, psf=PSF, **options).image.compute(), len(solves)

    first, count = restored()
    assert count == 6
    next(tmp_path.glob("4-*.npz")).unlink()
    again, count = restored()
    assert count == 1
    np.testing.assert_array_equal(again, first)
    assert restored(theta=0.4)[1] == 6
    assert restored(y[::-1])[1] == 6


def stored_run(folder):
    """On data that no release of NumPy will draw differently."""
    index = np.arange(40 * 72).reshape(40, 72)
    y = 50 * (index % 72 // 12 % 2) + (index**2 * 7919 % 1009) / 100
    return y, js.restore(y, sigma=2.9, theta=0.5, tile=40, checkpoint=folder)


def test_tiles_of_format_6_resume_once_one_is_found_to_agree(tmp_path, solves):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/6/tiles", tmp_path / "tiles")
    y, result = stored_run(folder)
    assert len(solves) == 1 and result.converged and not list(folder.glob("*-v2-*.npz"))
    np.testing.assert_allclose(result.image + result.residual, y, atol=1e-4)


def test_tiles_of_format_6_with_another_theta_are_made_again(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/6/tiles", tmp_path / "tiles")
    y, _ = stored_run(folder)
    (path,) = folder.glob("plan-*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"method": [0.2, 0.2]}))
    expected = js.restore(y, sigma=2.9, theta=0.2, tile=40).image
    np.testing.assert_array_equal(stored_run(folder)[1].image, expected)


def test_a_resumed_run_keeps_its_theta_after_the_method_has_changed(y, tmp_path, monkeypatch):
    first = js.restore(y, psf=PSF, tile=48, checkpoint=tmp_path)
    image = first.image.compute()
    next(tmp_path.glob("4-*.npz")).unlink()
    monkeypatch.setattr(_penalised, "nearest_minimum", lambda *_: (np.float64(3), np.True_))
    assert js.restore(y, psf=PSF, tile=48).theta != pytest.approx(first.theta, rel=0.05)
    resumed = js.restore(y, psf=PSF, tile=48, checkpoint=tmp_path)
    assert resumed.theta == first.theta
    np.testing.assert_array_equal(resumed.image, image)


def test_a_damaged_plan_is_named(tmp_path):
    stored_run(tmp_path)
    next(tmp_path.glob("plan-*.json")).write_text("{")
    with pytest.raises(ValueError, match=r"damaged.*delete it"):
        stored_run(tmp_path)


@pytest.mark.slow
def test_channels_masks_and_error_bars_pass_through_tiles(rng):
    y = np.stack([scene((64, 96), rng) for _ in range(2)]) + rng.normal(size=(2, 64, 96))
    y[:, 10, 10], mask = np.nan, rng.random((64, 96)) > 0.02
    options = {"channel_axis": 0, "nan_is_missing": True, "uncertainty": True}
    whole = js.restore(y, mask=mask, **options)
    tiled = js.restore(y, mask=da.from_array(mask), tile=(64, 32), **options)
    assert tiled.settings["tiles"] == [1, 1, 3]
    np.testing.assert_array_equal(np.isnan(tiled.data), np.isnan(whole.data))
    assert distance(tiled.image, whole.image) < 0.1 * whole.sigma
    assert np.median(tiled.std / whole.std) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_outliers_are_mapped_in_every_tile(y, rng):
    hit = rng.random(y.shape) < 0.03
    result = js.restore(np.where(hit, 200, y), psf=PSF, noise="impulsive", tile=56)
    np.testing.assert_array_equal(result.outliers > 0.5, hit)


@pytest.mark.slow
def test_an_empty_part_is_left_as_it_is_or_filled_with_a_warning(y):
    padded = np.pad(y, ((0, 0), (0, 112)))
    with pytest.warns(js.RestorationWarning, match="filled border"):
        image = js.restore(padded, psf=PSF, tile=(96, 56)).image
    assert np.all(image[:, 112:] == 0) and image[:, :112].min() > 10
    with pytest.warns(js.RestorationWarning, match="In 1 of 4 tiles.*nothing to fill"):
        image = js.restore(padded, mask=padded != 0, psf=PSF, tile=(96, 56)).image
    assert np.isfinite(image).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "auto"}, "seams"),
        ({"boundary": "periodic"}, "wrap"),
        ({"tile": (32, 32, 32)}, "each of the 2 spatial axes"),
        ({"tile": 0}, "tile"),
        ({"tile": "large"}, "tile"),
        ({"mask": np.ones((3, 3))}, "the mask has shape"),
    ],
)
def test_what_tiles_cannot_do_is_named(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.restore(y, **{"tile": 48} | options)


def test_a_job_too_large_names_what_keeps_it_from_tiles(monkeypatch):
    huge = np.broadcast_to(np.uint8(0), (10**6, 10**6))
    with pytest.raises(MemoryError, match="checkpoint=FOLDER"):
        js.restore(huge)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(MemoryError, match=r"jaxsapg\[tiles\]"):
        js.restore(huge)


def test_a_psf_that_differs_only_in_shape_has_tiles_of_its_own(y, tmp_path, solves):
    streak = np.ones((1, 5)) / 5
    for psf in (streak, streak.T):
        solves.clear()
        js.restore(y, psf=psf, sigma=1, theta=0.3, tile=48, checkpoint=tmp_path, trust_psf=True)
        assert len(solves) == 6


def test_tiles_keep_the_detail_on_a_large_offset(y, tmp_path):
    options = {"psf": PSF, "sigma": 1, "theta": 0.3, "tile": 48, "nonnegative": False}
    raised = js.restore(y + 1e9, checkpoint=tmp_path, **options).image
    assert distance(raised - 1e9, js.restore(y, **options).image) < 0.01
