"""The proximal map of TGV that the study of Table 5 takes from the paper."""

import jax
import numpy as np
import pytest
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

from experiments.published_tgv import PublishedTGV

Y = np.random.default_rng(0).normal(0.5, 0.2, (6, 5))


def test_a_large_second_weight_leaves_total_variation():
    found = PublishedTGV(1.0, 100.0, 0.1, 50_000).prox(Y, 0.1)
    expected = denoise_tv_chambolle(Y, weight=0.1, eps=1e-12, max_num_iter=10_000)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_large_first_weight_leaves_second_differences():
    y = Y[:, 0]
    forward = np.diff(np.eye(len(y)), axis=0)
    second = forward.T @ forward
    dual = optimize.lsq_linear(second.T, y, bounds=(-0.02, 0.02), tol=1e-12).x
    image = np.tile(y[:, None], 3)
    prior = PublishedTGV(100.0, 0.2, 0.1, 50_000)
    expected = y - second.T @ dual
    np.testing.assert_allclose(prior.prox(image, 0.1)[:, 1], expected, atol=1e-3)

    score = jax.grad(lambda weight: PublishedTGV(100.0, weight, 0.1, 50_000).energy(image))(0.2)
    assert score == pytest.approx(3 * np.abs(second @ expected).sum(), rel=0.01)
