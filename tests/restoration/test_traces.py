import jax
import numpy as np
import pytest
from scipy import ndimage, signal, stats

import jaxsapg as js

slow = pytest.mark.slow
pytestmark = pytest.mark.heavy
SPIKES = {"psf": "decay", "prior": "points"}
DECAYS, LENGTH = np.array([5.0, 14.0]), 400


def traces(seed=0):
    """The spikes' heights, the baseline, and two traces in columns."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(40, 80, (LENGTH, 2)) * (rng.random((LENGTH, 2)) < 0.03)
    light = [signal.lfilter([1], [1, -np.exp(-1 / d)], z) for d, z in zip(DECAYS, x.T, strict=True)]
    baseline = np.linspace(-300, -320, LENGTH)[:, None]
    return x, baseline, np.transpose(light) + baseline + 4 * rng.standard_normal(x.shape)


@slow
def test_each_trace_gets_its_own_decay_baseline_and_spikes(tmp_path):
    x, baseline, y = traces()
    y[200:204] = np.nan
    out = js.restore(y, channel_axis=1, nan_is_missing=True, uncertainty=True, **SPIKES)
    assert out.converged and not out.findings
    found = np.array(out.provenance["traces"]["decay"])
    np.testing.assert_allclose(found, DECAYS, rtol=0.06)
    assert out.sigma == pytest.approx(4, rel=4 / np.sqrt(2 * y.size))
    is_timed = np.isfinite(ndimage.convolve1d(y, np.ones(3), 0))
    np.testing.assert_array_equal(out.nonzero[is_timed] > 0.5, x[is_timed] > 0)
    heights = out.sources * (1 - np.exp(-1 / found))
    assert np.linalg.norm((heights - x)[is_timed]) < 0.08 * np.linalg.norm(x)
    assert abs(out.image - out.sources - baseline).max() < 2.5
    assert "Spikes were inferred" in js.report.render(out, "cells")
    js.io.save(tmp_path / "out.npz", out)
    np.testing.assert_array_equal(js.io.load(tmp_path / "out.npz").result.nonzero, out.nonzero)


@slow
def test_a_recording_that_begins_within_a_transient_has_no_spike_there():
    x, baseline, y = traces()
    earlier = 300 * np.exp(-np.arange(LENGTH) / DECAYS[0])
    out = js.restore(y[:, 0] + earlier, psf="decay:5", prior="points", sigma=4.0)
    np.testing.assert_allclose(out.sources * (1 - np.exp(-1 / 5)), x[:, 0], atol=3 * 4)
    np.testing.assert_allclose(out.image - out.sources, baseline[:, 0] + earlier, atol=3 * 4)


@slow
def test_a_plan_runs_under_vmap_and_a_constant_trace_has_no_spikes(key):
    x, _, y = traces(1)
    x[0] = 0  # a spike there counts as one before the recording
    plan = js.restoration.plan(y[:, 0], psf="decay:5", prior="points", sigma=4.0)
    out = jax.vmap(plan.run, (None, 0))(key, np.stack([y[:, 0], np.full(LENGTH, 7.0)]))
    assert out.converged.all() and "decay 5" in repr(plan)
    # Noise can pass for a faint spike, but not for one of three times its own size.
    np.testing.assert_allclose(out.sources[0] * (1 - np.exp(-1 / 5)), x[:, 0], atol=3 * 4)
    assert out.nonzero[0][x[:, 0] > 0].min() > 0.99
    assert not out.sources[1].any() and np.all(out.image[1] == 7)


@slow
def test_the_psf_turns_the_image_into_the_fit_and_a_smoothed_trace_is_named():
    y = ndimage.gaussian_filter1d(traces()[2][:, 0], 3)
    with pytest.warns(js.RestorationWarning):
        out = js.restore(y, psf="decay:20", prior="points")
    assert "decay_misfit" in [each.code for each in out.findings]
    fit = out.image - out.sources + signal.convolve(out.sources, out.psf, "same")
    np.testing.assert_allclose(fit + out.residual, y, atol=0.05)


def test_the_family_is_a_causal_kernel():
    kernel = np.asarray(js.psf.prepare("decay:4,1", 1).kernel())
    response = signal.lfilter([1], np.poly(np.exp([-1 / 4, -1])), np.eye(101)[0])
    np.testing.assert_allclose(kernel, np.pad(response / response.sum(), (100, 0)), atol=1e-6)


@slow
def test_the_sources_of_a_spectrum_leave_out_its_background():
    x = np.zeros(600)
    x[[100, 350]] = 300, 500
    y = ndimage.gaussian_filter(x, 2) + np.random.default_rng(0).normal(50, 1, 600)
    out = js.restore(y, psf="gaussian:2", prior="points")
    assert out.sources.sum() == pytest.approx(800, abs=20) and out.nonzero is None
    # The spline has 11 coefficients, so its squared error is χ² with as many degrees.
    assert np.sum((out.image - out.sources - 50) ** 2) < stats.chi2(11).isf(1e-3)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((9, 9), {}, "channel_axis"),
        (9, {"prior": "tv"}, "prior='points'"),
        (9, {"theta": 1.0}, "does not apply"),
        (9, {"psf": "decay:-1"}, "names no PSF"),
        (9, {"psf": "decay:1,2,3"}, "names no PSF"),
        ((2, 9), {"channel_axis": 0, "mask": np.arange(18).reshape(2, 9) > 8}, "no observed"),
    ],
)
def test_mistakes_are_named(shape, options, words):
    with pytest.raises(ValueError, match=words):
        js.restore(np.ones(shape), **SPIKES | options)
