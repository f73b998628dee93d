import numpy as np
import pytest
from scipy import signal

from experiments.mixing import jackknife_error, pooled_ess


def autoregressive(rows, count, time, seed=0):
    """Stationary rows whose integrated autocorrelation time is `time`."""
    rho = (time - 1) / (time + 1)
    shocks = np.random.default_rng(seed).standard_normal((rows, count))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


@pytest.mark.parametrize(("own_mean", "offset"), [(False, 0), (True, 7)])
def test_the_pooled_ess_is_right_for_chains_of_only_twenty_effective_samples(own_mean, offset):
    rows, ess = 2000, 20
    found = pooled_ess(autoregressive(rows, 2000, 2000 / ess) + offset, own_mean=own_mean)
    # The cut at 0.05 leaves out that share of an exponential. Uncorrected, own means give 24.
    assert found == pytest.approx(ess / 0.95, rel=3 * np.sqrt(6 / (rows * ess)))


def test_one_chains_ess_has_the_relative_error_that_the_manual_gives_for_published_ones():
    ess = 200
    found = [pooled_ess(row[None], own_mean=True) for row in autoregressive(400, 4000, 4000 / ess)]
    assert np.std(np.log(found)) == pytest.approx(np.sqrt(6 / ess), rel=0.2)


def test_the_jackknife_gives_the_standard_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=8)
    left_out = (values.sum() - values) / 7
    assert jackknife_error(left_out) == pytest.approx(values.std(ddof=1) / np.sqrt(8))
