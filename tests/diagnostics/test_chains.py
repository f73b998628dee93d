import numpy as np
import pytest
from scipy import signal, stats

from jaxsapg import diagnostics


def test_diagnostics_of_an_autoregression_match_theory(rng):
    draws = signal.lfilter([1], [1, -0.9], rng.standard_normal((4, 50_000)))
    np.testing.assert_allclose(
        diagnostics.autocorrelation(draws)[:20], 0.9 ** np.arange(20), atol=0.02
    )
    assert diagnostics.effective_sample_size(draws) == pytest.approx(200_000 / 19, rel=0.08)
    assert (
        diagnostics.split_r_hat(draws)
        < 1.005
        < 1.1
        < diagnostics.split_r_hat(draws + np.arange(4)[:, None])
    )


def test_extreme_components_are_the_covariances_eigenvectors(rng):
    turn = stats.ortho_group.rvs(4, random_state=0)
    slowest, fastest = diagnostics.extreme_components(
        rng.standard_normal((2, 2000, 4)) * [5, 1, 1, 0.1] @ turn
    )
    np.testing.assert_allclose(np.abs([slowest[0] @ turn[0], fastest[0] @ turn[3]]), 1, atol=2e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_rank_diagnostics_are_those_of_arviz(rng):
    import arviz

    slow = signal.lfilter([1], [1, -0.9], rng.standard_normal((4, 601)))
    cases = [
        slow,
        signal.lfilter([1], [1, 0.5], rng.standard_normal(slow.shape)),
        rng.standard_cauchy(slow.shape),
        slow * np.array([1, 1, 1, 4])[:, None],
        slow + np.arange(4)[:, None],
        np.cumsum(rng.standard_normal(slow.shape), 1),
        np.round(slow),
    ]
    draws = np.stack(cases, -1).astype(np.float32)
    expected = [
        [arviz.rhat(case), arviz.ess(case), arviz.ess(case, method="tail", prob=(0.05, 0.95))]
        for case in np.moveaxis(draws, -1, 0).astype(float)
    ]
    np.testing.assert_allclose(
        np.transpose(diagnostics.rank_diagnostics(draws)), expected, rtol=1e-3
    )
