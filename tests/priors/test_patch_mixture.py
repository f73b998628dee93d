import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special, stats

import jaxsapg as js
from jaxsapg.priors import PatchMixture
from jaxsapg.priors._mixture_em import _most_likely, fitted

SIDES = (2, 3)
ROOTS = np.random.default_rng(0).normal(size=(2, 6, 2)) * np.reshape([1, 4], (2, 1, 1))
MIXTURE = PatchMixture([0.7, 0.3], ROOTS @ ROOTS.mT, SIDES, 0.8, theta=1.5)


def centred_patches(x):
    surround = ndimage.uniform_filter(x, [2 * side + 1 for side in SIDES])[1:, 1:-1]
    return (sliding_window_view(x, SIDES) - surround[..., None, None]).reshape(-1, 6)


def test_the_energy_is_the_mean_log_density_of_the_patches(rng):
    def energy(x):
        each = [
            stats.multivariate_normal(cov=c + 0.64 * np.eye(6)).logpdf(centred_patches(x))
            for c in ROOTS @ ROOTS.mT
        ]
        return -1.5 / 6 * special.logsumexp(each, 0, [[0.7], [0.3]]).sum()

    # Of unlike sizes, or the difference would be lost in the rounding of two equal energies.
    a, b = (size * rng.normal(size=(7, 9)) for size in (2, 1))
    ours = jax.jit(lambda x: MIXTURE.energy(x))
    assert ours(a) - ours(b) == pytest.approx(energy(a) - energy(b), rel=1e-4)


def test_the_curvature_bounds_that_of_the_flattest_class():
    matrix = np.stack([centred_patches(unit).ravel() for unit in np.eye(400).reshape(-1, 20, 20)])
    largest = 1.5 / 6 / 0.64 * np.linalg.norm(matrix, 2) ** 2
    assert largest < MIXTURE.terms((20, 20))[0].curvature().largest < 1.5 * largest


def test_the_fit_finds_the_classes_beneath_the_noise(key, rng):
    labels = (rng.random(24_000) < 0.3).astype(int)
    signal = np.einsum("ndr,nr->nd", ROOTS[labels], rng.normal(size=(len(labels), 2)))
    batches = (signal + rng.normal(size=signal.shape)).reshape(6, -1, 6).astype(np.float32)
    start = (np.sum(batches[0] ** 2, 1) > 20).astype(np.int32)
    weights, covariances = fitted(key, batches, start, 30, 1e9, 2)
    # The last steps average 12,000 patches: 4.5 standard errors are 0.02, and 11 % of a variance.
    np.testing.assert_allclose(weights, [0.7, 0.3], atol=0.02)
    for found, true in zip(covariances, ROOTS @ ROOTS.mT, strict=True):
        np.testing.assert_allclose(found, true, atol=0.11 * true.max())


@pytest.mark.parametrize("coupling", [0.0, 0.4])
def test_one_class_denoises_as_its_wiener_filter(coupling, rng):
    covariance = 9 * ROOTS[0] @ ROOTS[0].T
    correlation = np.eye(6) + coupling * (np.eye(6, k=1) + np.eye(6, k=-1))
    y = 1000 + 5 * rng.normal(size=(12, 14))
    noise = centred_patches(y) @ np.linalg.solve(covariance + 4 * correlation, 4 * correlation)
    expected = y.copy()
    for (row, column), patch in zip(np.ndindex(11, 12), noise, strict=True):
        expected[row : row + 2, column : column + 3] -= patch.reshape(SIDES) / 6
    found = PatchMixture([1.0], [covariance], SIDES, 1.0).denoise(y, 2.0, correlation=correlation)
    np.testing.assert_allclose(found[1:-1, 2:-2], expected[1:-1, 2:-2], atol=2e-3)


def test_it_is_stored_whole(tmp_path):
    js.io.save(tmp_path / "prior.npz", MIXTURE)
    loaded = js.io.load(tmp_path / "prior.npz").result
    jax.tree.map(np.testing.assert_array_equal, loaded, MIXTURE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: PatchMixture([1.0], np.eye(6)[None], (2, 2), 1.0), "do not suit"),
        (lambda key: MIXTURE.denoise(np.ones((8, 8, 3)), 1.0), "check channel_axis"),
        (lambda key: MIXTURE.denoise(np.ones((8, 8)), 1.0, correlation=np.eye(4)), "has 6 values"),
        (lambda key: PatchMixture.fit(key, []), "empty"),
        (lambda key: PatchMixture.fit(key, np.full((9, 9), np.nan)), "NaN"),
        (lambda key: PatchMixture.fit(key, [np.eye(20), np.eye(3)]), "do not fit"),
    ],
)
def test_mistakes_are_named(call, message, key):
    with pytest.raises(ValueError, match=message):
        call(key)


def test_a_class_gets_the_variance_that_its_estimated_direction_really_has(rng):
    classes, count, size, signal = 40, 200, 100, 3.0
    patches = rng.standard_normal((classes, count, size))
    patches[..., 0] *= np.sqrt(1 + signal)
    scatters = jax.numpy.asarray(patches.mT @ patches)
    found = _most_likely(jax.numpy.full(classes, float(count)), scatters, 1.0)
    gaps = found.variances[:, -1] - signal * found.directions[:, 0, -1] ** 2
    assert abs(gaps.mean()) < 3 * stats.sem(gaps)
